-- Runs on SQLite and PostgreSQL. Every new column has a default, because replicas of the previous
-- release go on writing rows during a rolling upgrade.

ALTER TABLE approvals ADD COLUMN tenant TEXT NOT NULL DEFAULT '';
ALTER TABLE approvals ADD COLUMN approvals_needed BIGINT NOT NULL DEFAULT 1;
-- A JSON list of subjects. It is filled only where several approvals are needed.
ALTER TABLE approvals ADD COLUMN approved_by TEXT NOT NULL DEFAULT '[]';
ALTER TABLE grants ADD COLUMN tenant TEXT NOT NULL DEFAULT '';

CREATE INDEX approvals_by_tenant ON approvals (tenant, created_at, id) WHERE tenant <> '';

-- What is still to be sent. A row is written with its record, and deleted once it is delivered.
CREATE TABLE approval_notifications (
    id TEXT PRIMARY KEY,
    approval_id TEXT NOT NULL REFERENCES approvals (id) ON DELETE CASCADE,
    -- A digest, because the URL may be a secret.
    channel TEXT NOT NULL,
    event TEXT NOT NULL,
    failures BIGINT NOT NULL,
    due_at BIGINT NOT NULL,
    drop_at BIGINT NOT NULL
);

CREATE INDEX approval_notifications_by_approval ON approval_notifications (approval_id);
CREATE INDEX approval_notifications_by_channel ON approval_notifications (channel, due_at);
CREATE INDEX approval_notifications_by_age ON approval_notifications (drop_at);

-- Receivers that have asked, with Retry-After, to be left alone.
CREATE TABLE approval_notification_pauses (
    channel TEXT PRIMARY KEY,
    ends_at BIGINT NOT NULL
);
