SELECT name, reset_val FROM pg_settings
WHERE name IN ('DateStyle', 'IntervalStyle', 'TimeZone', 'bytea_output', 'default_text_search_config',
               'extra_float_digits', 'lc_monetary', 'lc_numeric', 'lc_time', 'xmlbinary', 'xmloption')
