CREATE TABLE price_change (item_id text REFERENCES invent_table, percent int);
