-- A standby's snapshot does not list the transactions that are under way, so it can stay the same when one commits.
-- The position in the WAL would tell, but a managed database may not let the service account ask for it.
SELECT concat_ws(' ', snapshot, current_setting('TimeZone'),
                 CASE WHEN current_setting('transaction_read_only')::boolean
                           AND pg_snapshot_xmin(snapshot) <> pg_snapshot_xmax(snapshot) THEN clock_timestamp() END)
FROM pg_current_snapshot() AS snapshot
