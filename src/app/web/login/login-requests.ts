import { hash } from 'node:crypto';
import type { Clock } from '../../../lib/clock.ts';
import { decrypt, deriveKey, encrypt } from '../../../lib/crypto/encryption.ts';
import type { Database } from '../../../lib/db/database.ts';
import { Code, invalidArgument, KilnError } from '../../../lib/errors.ts';
import { MINUTE } from '../../../lib/units.ts';
import type { LoginDecisionRow, LoginTables } from './tables.ts';
import type { LoginRequestView } from './views.ts';

export interface LoginRequest {
  readonly challenge: string;
  readonly machine: string;
  readonly address: string;
  readonly expiresAt: number;
}

export const LOGIN_REQUEST_LIFETIME = 10 * MINUTE;
/** A decision outlives its request by this long, so that the command can still collect a late approval. */
const DECISION_GRACE = MINUTE;
const MAX_MACHINE_LENGTH = 64;
/** These are the letters that RFC 8628 suggests for a code. They spell no word, and none looks like another. */
const CODE_LETTERS = 'BCDFGHJKLMNPQRSTVWXZ';

/**
 * The requests of `kiln login`. A pending request is stored nowhere: it travels, encrypted, in the address of its page.
 * So callers with no credential can neither fill the database nor crowd out anyone's request, and any replica can serve
 * each step. Only a signed-in user's decision is stored.
 */
export class LoginRequests {
  readonly #db: Database<LoginTables>;
  readonly #key: Uint8Array;
  readonly #clock: Clock;

  /** Every replica has the same `key`. */
  constructor(db: Database<LoginTables>, key: Uint8Array, clock: Clock) {
    this.#db = db;
    this.#key = key;
    this.#clock = clock;
  }

  /** Returns a new request as text for a URL. */
  encode({ challenge, machine, address }: Omit<LoginRequest, 'expiresAt'>): string {
    if (!/^[\w-]{43}$/.test(challenge)) throw invalidArgument('challenge', 'expected a SHA-256 hash in base64url');
    // The page shows this name to someone who is deciding whom to trust, so it can only be a host name.
    const name = machine.replace(/[^\w.-]/g, '?').slice(0, MAX_MACHINE_LENGTH);
    const fields = [challenge, name, address, this.#clock.now() + LOGIN_REQUEST_LIFETIME];
    return encrypt(this.#key, JSON.stringify(fields)).toString('base64url');
  }

  decode(text: string): LoginRequest {
    try {
      const fields = decrypt(this.#key, Buffer.from(text, 'base64url')).toString();
      const [challenge, machine, address, expiresAt] = JSON.parse(fields);
      return { challenge, machine, address, expiresAt };
    } catch {
      throw new KilnError(
        Code.INVALID_ARGUMENT,
        'this address is not complete, or is for another server; copy all of it from your terminal',
      );
    }
  }

  async getState({ challenge, expiresAt }: LoginRequest): Promise<LoginRequestView['state']> {
    const decided = await this.#findDecision(challenge);
    return decided?.decision ?? (expiresAt <= this.#clock.now() ? 'expired' : 'pending');
  }

  /** Stores the answer to a request: an approval if there is a `ticket`, and otherwise a denial. Only the first counts. */
  async decide({ challenge, machine, expiresAt }: LoginRequest, ticket?: string): Promise<void> {
    const now = this.#clock.now();
    if (expiresAt <= now)
      throw new KilnError(Code.FAILED_PRECONDITION, 'this request has expired; run `kiln login` again');
    const row = {
      challenge: hashChallenge(challenge),
      machine,
      ticket: ticket ? encrypt(deriveTicketKey(challenge), ticket).toString('base64url') : '',
      expires_at: expiresAt + DECISION_GRACE,
    };
    await this.#db.transaction(async ({ query }) => {
      await query.deleteFrom('kiln_login_decisions').where('expires_at', '<=', now).execute();
      const inserted = await query
        .insertInto('kiln_login_decisions')
        .values({ ...row, decision: ticket ? 'approved' : 'denied' })
        .onConflict((conflict) => conflict.doNothing())
        .returning('challenge')
        .execute();
      if (inserted.length === 0) throw new KilnError(Code.ALREADY_EXISTS, 'this request has been answered already');
    });
  }

  /** Returns the answer to the request of the command that has `verifier`, if there is one yet. Its ticket is decrypted. */
  async findDecisionFor(verifier: string): Promise<LoginDecisionRow | undefined> {
    const challenge = hash('sha256', verifier, 'base64url');
    const row = await this.#findDecision(challenge);
    if (!row?.ticket) return row;
    return { ...row, ticket: decrypt(deriveTicketKey(challenge), Buffer.from(row.ticket, 'base64url')).toString() };
  }

  async forgetTicket({ challenge }: LoginDecisionRow): Promise<void> {
    await this.#db.transaction(({ query }) =>
      query.updateTable('kiln_login_decisions').set({ ticket: '' }).where('challenge', '=', challenge).execute(),
    );
  }

  #findDecision(challenge: string): Promise<LoginDecisionRow | undefined> {
    const decisions = this.#db.query.selectFrom('kiln_login_decisions').selectAll();
    return decisions
      .where('challenge', '=', hashChallenge(challenge))
      .where('expires_at', '>', this.#clock.now())
      .executeTakeFirst();
  }
}

function hashChallenge(challenge: string): string {
  return hash('sha256', challenge, 'base64url');
}

/** A ticket unlocks its approver's API key or refresh token, so its own key comes from what the database does not hold. */
function deriveTicketKey(challenge: string): Buffer {
  return deriveKey(Buffer.from(challenge), 'login ticket');
}

/**
 * Returns the code that the terminal and the page both show, such as `WDJB-MJHT`. It comes from the encrypted request, so
 * a caller cannot work out in advance a request that has someone else's code.
 */
export function formatLoginCode(encodedRequest: string): string {
  const bytes = hash('sha256', Buffer.from(encodedRequest, 'base64url'), 'buffer').subarray(0, 8);
  const letters = [...bytes].map((byte) => CODE_LETTERS[byte % CODE_LETTERS.length]).join('');
  return `${letters.slice(0, 4)}-${letters.slice(4)}`;
}
