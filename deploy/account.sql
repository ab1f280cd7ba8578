-- The service account of compose.yaml, for psql.
\getenv password XDS_SERVICE_PASSWORD
CREATE ROLE xds_service LOGIN PASSWORD :'password';
GRANT CONNECT, TEMPORARY ON DATABASE erp TO xds_service;
GRANT USAGE ON SCHEMA public TO xds_service;
GRANT SELECT, INSERT, UPDATE, DELETE ON ALL TABLES IN SCHEMA public TO xds_service;
GRANT USAGE ON ALL SEQUENCES IN SCHEMA public TO xds_service;
