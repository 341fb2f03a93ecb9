import { createTableBuilder, type DatabaseSchema } from '../../../lib/db/migrations.ts';
import type { EffectiveRole } from '../roles.ts';

/** A session is a browser's, or that of `kiln login` on a command line. */
export type SessionKind = 'browser' | 'cli';
/** How the user proved who they are: at the OpenID Connect provider, with an API key, or with a token. */
export type SignInMethod = 'sso' | 'key' | 'token';

/** What may be shown of a session. Times are milliseconds since the Unix epoch. */
export interface Session {
  id: string;
  kind: SessionKind;
  method: SignInMethod;
  /** The identity's name, such as `sso:alice@example.com`. */
  caller: string;
  /** The role and the scope at the session's last use. They are only shown, and grant nothing. */
  role: EffectiveRole;
  scope: string | null;
  /** What the client calls itself, such as a browser's User-Agent. */
  client: string;
  address: string;
  created_at: number;
  used_at: number;
  /** Ending a session moves this back to the time of its end. */
  expires_at: number;
}

export interface SessionRow extends Session {
  sign_in: string;
  /** The SHA-256 of the session's secret. */
  secret_hash: string;
  /** The key of the sign-in, encrypted with the session's secret. It is emptied when the session is ended. */
  wrapped_key: Uint8Array;
  /** Why the session was ended. The row is kept for a while, so that its holder can be told. */
  end_reason: string | null;
}

/**
 * What a user signed in with. A browser's session and the command-line sessions that it approved share one row, because
 * a provider that rotates refresh tokens lets each of them be used only once.
 */
export interface SignInRow {
  id: string;
  /** An encrypted `SignInData`. Its key is stored only inside the sessions' `wrapped_key`. */
  data: Uint8Array;
  /** When the provider last confirmed the user. */
  checked_at: number;
  /** Until this time, one process has the sole right to use the refresh token. */
  leased_until: number;
  /** After the provider has failed with `problem`, it is not asked again before this time. */
  retry_at: number;
  problem: string;
  /** When the last of its sessions expires. */
  expires_at: number;
}

export interface SessionTables {
  kiln_user_sessions: SessionRow;
  kiln_sign_ins: SignInRow;
}

export const SESSIONS_SCHEMA: DatabaseSchema = {
  name: 'sessions',
  migrations: [
    async (query, dialect) => {
      const create = createTableBuilder(query, dialect);
      await create('kiln_user_sessions', 'id', {
        text: 'id sign_in kind method caller role client address secret_hash',
        number: 'created_at used_at expires_at',
        optional: 'scope end_reason',
        bytes: 'wrapped_key',
      });
      await create('kiln_sign_ins', 'id', {
        text: 'id problem',
        number: 'checked_at leased_until retry_at expires_at',
        bytes: 'data',
      });
      for (const column of ['caller', 'sign_in', 'expires_at']) {
        await query.schema
          .createIndex(`kiln_user_sessions_${column}`)
          .on('kiln_user_sessions')
          .column(column)
          .execute();
      }
      await query.schema.createIndex('kiln_sign_ins_expires_at').on('kiln_sign_ins').column('expires_at').execute();
    },
  ],
};
