//! Standing grants.

use sqlx::AssertSqlSafe;

use super::database::Statement;
use super::read::among_tenants;
use super::write::{Stage, add_event};
use super::{Store, StoreError, row};
use crate::approval::record::{Grant, Scope, now};

impl Store {
    /// `origin` is the record that the approver was looking at.
    pub async fn insert_grant(&self, grant: &Grant, origin: &str) -> Result<(), StoreError> {
        let sql = "INSERT INTO grants (kind, session, requested_by, authenticator, host, approvers, tenant, id, granted_by, \
                   created_at, expires_at, revoked_at, revoked_by) VALUES ($1, $2, $3, $4, $5, $6, $7, $8, $9, $10, $11, 0, '')";
        let mut transaction = self.begin().await?;
        let statement = Statement::new(sql).scope(&grant.scope).text(&grant.id).text(&grant.granted_by);
        transaction.run(statement.number(grant.created_at).number(grant.expires_at)).await?;
        add_event(&mut transaction, origin, Stage::Granted, &grant.granted_by, &grant.id).await?;
        Ok(transaction.commit().await?)
    }

    pub async fn covering_grant(&self, scope: &Scope) -> Result<Option<Grant>, StoreError> {
        let sql = row::select!(grants "WHERE kind = $1 AND session = $2 AND requested_by = $3 AND authenticator = $4 \
                   AND host = $5 AND approvers = $6 AND tenant = $7 AND revoked_at = 0 AND expires_at > $8 LIMIT 1");
        Ok(self.all(Statement::new(sql).scope(scope).number(now()), row::grant).await?.pop())
    }

    pub async fn grant(&self, id: &str) -> Result<Option<Grant>, StoreError> {
        Ok(self.all(Statement::new(row::select!(grants "WHERE id = $1")).text(id), row::grant).await?.pop())
    }

    /// Those that last longest come first, so the active ones are never the ones cut off.
    pub async fn grants(&self, tenants: &[String], limit: usize) -> Result<Vec<Grant>, StoreError> {
        let sql = format!(
            row::select!(grants "WHERE {} ORDER BY expires_at DESC LIMIT {}"),
            among_tenants(tenants),
            limit
        );
        let statement = Statement::new(AssertSqlSafe(sql));
        self.all(tenants.iter().fold(statement, |statement, tenant| statement.text(tenant)), row::grant).await
    }

    /// Also takes back the approvals that the grant gave and that have not been used.
    pub async fn revoke_grant(&self, grant: &Grant, by: &str) -> Result<bool, StoreError> {
        let revoke = "UPDATE grants SET revoked_at = $1, revoked_by = $2 WHERE id = $3 AND revoked_at = 0 RETURNING id";
        let lapse = "UPDATE approvals SET use_within = 0, joinable = 0 WHERE requested_by = $1 \
                     AND status = 'approved' AND used_at = 0 AND decided_via = 'grant' AND note = $2";
        let mut transaction = self.begin().await?;
        let revoked = transaction.row(Statement::new(revoke).number(now()).text(by).text(&grant.id)).await?;
        transaction.run(Statement::new(lapse).text(&grant.scope.requested_by).text(&grant.id)).await?;
        transaction.commit().await?;
        Ok(revoked.is_some())
    }
}
