// Uses the report as a person does, and replaces the page with what that person reads. `#steps` holds the steps.

const read = [];
const one = (selector) => document.querySelector(selector);
for (const [action, selector, text] of JSON.parse(one("#steps").textContent)) {
  const all = [...document.querySelectorAll(selector)];
  if (action === "type") {
    one(selector).value = text;
    one(selector).dispatchEvent(new Event("input"));
  } else if (action === "click") {
    one(selector).click();
  } else {
    read.push(action === "count" ? String(all.length) : all.map((found) => found.textContent).join("|"));
  }
}
const hex = (character) => `\\u${character.charCodeAt(0).toString(16).padStart(4, "0")}`;
document.body.textContent = `READ${JSON.stringify(read).replace(/[<>&]/g, hex)}READ`;
