module.exports = [
  require("@eslint/js").configs.recommended,
  { languageOptions: { globals: { document: "readonly", Event: "readonly" } } },
];
