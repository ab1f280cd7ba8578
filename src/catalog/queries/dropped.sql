SELECT attrelid, array_agg(attnum ORDER BY attnum) AS numbers FROM pg_attribute WHERE attisdropped GROUP BY attrelid
