import { createTableBuilder, type DatabaseSchema } from '../../../lib/db/migrations.ts';

/** A signed-in user's answer to a request of `kiln login`. A request that nobody has answered has no row. */
export interface LoginDecisionRow {
  /** The SHA-256 of the request's challenge, which is itself that of a secret that only the requesting command has. */
  challenge: string;
  decision: 'approved' | 'denied';
  /** What the command redeems for a session, encrypted with the challenge. It is emptied once that is done. */
  ticket: string;
  machine: string;
  expires_at: number;
}

export interface LoginTables {
  kiln_login_decisions: LoginDecisionRow;
}

export const LOGINS_SCHEMA: DatabaseSchema = {
  name: 'logins',
  migrations: [
    (query, dialect) =>
      createTableBuilder(query, dialect)('kiln_login_decisions', 'challenge', {
        text: 'challenge decision ticket machine',
        number: 'expires_at',
      }),
  ],
};
