import { hash, randomBytes } from 'node:crypto';
import { sql } from 'kysely';
import type { Clock } from '../../lib/clock.ts';
import type { Database } from '../../lib/db/database.ts';
import type { DatabaseSchema } from '../../lib/db/migrations.ts';
import { Code, invalidArgument, KilnError, quote } from '../../lib/errors.ts';
import { DAY, MINUTE, SECOND } from '../../lib/units.ts';
import type { Scope } from '../../protocol/scope.ts';
import type { VerifiedCredential } from './credential-cache.ts';
import { unauthenticated } from './identity.ts';
import { KEY_PATTERN } from './key-format.ts';
import { assertRoleTakesScope, type Role } from './roles.ts';

/** A row of `kiln_keys` without the hash of its secret. Times are milliseconds since the Unix epoch. */
export interface ApiKey {
  id: string;
  name: string;
  role: Role;
  scope: Scope | null;
  created_at: number;
  expires_at: number | null;
  revoked_at: number | null;
  /** Who created the key. It is null for a key from a release that did not record that. */
  created_by: string | null;
  last_used_at: number | null;
}

export interface NewKeyOptions {
  /** Without this, the key never expires. */
  readonly lifetimeMs?: number;
  readonly scope?: Scope;
  readonly createdBy?: string;
}

export interface KeyTables {
  /** A secret has 192 random bits, so plain SHA-256 protects it as well as a slow password hash would. */
  kiln_keys: ApiKey & { secret_hash: string };
}

export const KEYS_SCHEMA: DatabaseSchema = {
  name: 'keys',
  alteredTables: ['kiln_keys'],
  migrations: [
    async (query, { text }) => {
      await query.schema
        .createTable('kiln_keys')
        .addColumn('id', text, (column) => column.notNull().primaryKey())
        .addColumn('name', text, (column) => column.notNull())
        .addColumn('role', text, (column) => column.notNull())
        .addColumn('secret_hash', text, (column) => column.notNull().unique())
        .addColumn('created_at', 'bigint', (column) => column.notNull())
        .addColumn('expires_at', 'bigint')
        .addColumn('revoked_at', 'bigint')
        .execute();
      await sql`create unique index kiln_keys_name on kiln_keys (name) where revoked_at is null`.execute(query);
    },
    (query, { text }) => query.schema.alterTable('kiln_keys').addColumn('scope', text).execute(),
    async (query, { text }) => {
      await query.schema.alterTable('kiln_keys').addColumn('created_by', text).execute();
      await query.schema.alterTable('kiln_keys').addColumn('last_used_at', 'bigint').execute();
    },
  ],
};

export const API_KEY_PREFIX = 'kiln_';
const COLUMNS = [
  'id',
  'name',
  'role',
  'scope',
  'created_at',
  'expires_at',
  'revoked_at',
  'created_by',
  'last_used_at',
] as const;
/**
 * A scoped key's hash is stored behind this prefix. A replica of a release that knows no scopes then cannot find the
 * key, and refuses it. Otherwise it would let the key write shared results.
 */
const SCOPED_HASH_PREFIX = 'scoped:';
export const REVOCATION_CHANNEL = 'keys';
const MAX_KEYS = 10_000;
const MAX_LIFETIME = 36_500 * DAY;
/** A revocation normally takes effect immediately, by a database notification. If that is lost, it takes this long. */
const CACHE_TTL = 30 * SECOND;
/** A key that is in constant use has its `last_used_at` written only this often. */
const LAST_USE_PRECISION = 10 * MINUTE;

/** Creates, lists, revokes and verifies a server's API keys. Only the hash of each secret is stored. */
export class ApiKeys {
  readonly #db: Database<KeyTables>;
  readonly #clock: Clock;

  constructor(db: Database<KeyTables>, clock: Clock) {
    this.#db = db;
    this.#clock = clock;
  }

  /** Creates a key. This is the only time that its secret is available. Throws ALREADY_EXISTS if the name is in use. */
  async create(
    name: string,
    role: Role,
    { lifetimeMs, scope, createdBy }: NewKeyOptions = {},
  ): Promise<{ key: ApiKey; secret: string }> {
    if (!/^\w[\w.@/-]{0,99}$/.test(name)) {
      throw invalidArgument(
        'name',
        `${quote(name)} is not a valid key name; use 1 to 100 letters, digits and _ . @ / -`,
      );
    }
    if (lifetimeMs !== undefined && !(lifetimeMs > 0 && lifetimeMs <= MAX_LIFETIME)) {
      throw invalidArgument('lifetime', 'must be more than 0, and at most 100 years');
    }
    if (scope !== undefined) assertRoleTakesScope(role);
    const id = randomBytes(6).toString('hex');
    const now = this.#clock.now();
    const secret = `${API_KEY_PREFIX}${id}_${randomBytes(24).toString('hex')}`;
    const expiresAt = lifetimeMs ? now + lifetimeMs : null;
    const key = {
      id,
      name,
      role,
      scope: scope ?? null,
      created_at: now,
      expires_at: expiresAt,
      revoked_at: null,
      created_by: createdBy ?? null,
      last_used_at: null,
    };
    await this.#db.transaction(async ({ query, lockName }) => {
      // This advisory lock keeps two transactions from both passing the checks below.
      await lockName('keys');
      const active = await query.selectFrom('kiln_keys').select('name').where('revoked_at', 'is', null).execute();
      if (active.some((other) => other.name === name)) {
        throw new KilnError(
          Code.ALREADY_EXISTS,
          `a key named ${quote(name)} already exists; revoke it, or choose another name`,
        );
      }
      if (active.length >= MAX_KEYS) {
        throw new KilnError(
          Code.RESOURCE_EXHAUSTED,
          `the server already has ${MAX_KEYS} keys, and this limit is fixed; revoke some with \`kiln key revoke\``,
        );
      }
      await query
        .insertInto('kiln_keys')
        .values({ ...key, secret_hash: (scope ? SCOPED_HASH_PREFIX : '') + hash('sha256', secret) })
        .execute();
    });
    return { key, secret };
  }

  /**
   * Stores a key whose secret the operator chose, under the name `ROLE-ID`, and returns it. If the key is there already
   * it is left as it is, so one that was revoked stays revoked. `secret` must match `KEY_PATTERN`.
   */
  async provision(secret: string, role: Role): Promise<ApiKey> {
    const id = secret.split('_')[1] as string;
    const secretHash = hash('sha256', secret);
    const find = () => this.#db.query.selectFrom('kiln_keys').selectAll().where('id', '=', id).executeTakeFirst();
    // Reading first lets a server start on a full disk, where the database rejects writes.
    if (!(await find())) {
      const row = { id, name: `${role}-${id}`, role, created_at: this.#clock.now(), created_by: 'config' };
      // Another replica may be storing the same key.
      await this.#db.transaction(({ query }) =>
        query
          .insertInto('kiln_keys')
          .values({ ...row, secret_hash: secretHash })
          .onConflict((conflict) => conflict.doNothing())
          .execute(),
      );
    }
    const stored = await find();
    if (stored?.secret_hash === secretHash && stored.role === role) return stored;
    throw new KilnError(
      Code.FAILED_PRECONDITION,
      `the provisioned key for the role ${role} has the id ${id}, which another key or role has; generate a new key`,
    );
  }

  /** Lists up to `2 * MAX_KEYS` keys: the active keys, then the revoked ones. Each group has the newest first. */
  list(): Promise<ApiKey[]> {
    const keys = this.#db.query.selectFrom('kiln_keys').select(COLUMNS);
    return keys
      .orderBy(sql`revoked_at is not null`)
      .orderBy('created_at', 'desc')
      .limit(2 * MAX_KEYS)
      .execute();
  }

  /** Revokes a key, and notifies every server that shares the database. Throws NOT_FOUND if no active key matches. */
  revoke(idOrName: string): Promise<ApiKey> {
    // The whole key is accepted too, because that is what someone who finds a leaked key has.
    // Its second part is the id. NUL characters are dropped from other input, because PostgreSQL rejects them in text.
    const wanted = KEY_PATTERN.test(idOrName) ? (idOrName.split('_')[1] as string) : idOrName.replaceAll('\0', '');
    return this.#db.transaction(async ({ query, notify }) => {
      const active = query
        .updateTable('kiln_keys')
        .set({ revoked_at: this.#clock.now() })
        .where('revoked_at', 'is', null);
      const key =
        (await active.where('id', '=', wanted).returning(COLUMNS).executeTakeFirst()) ??
        (await active.where('name', '=', wanted).returning(COLUMNS).executeTakeFirst());
      if (!key) {
        throw new KilnError(Code.NOT_FOUND, `no key that is still active has the id or name ${quote(wanted)}`);
      }
      notify(REVOCATION_CHANNEL);
      return key;
    });
  }

  onRevocation(listener: () => void): Disposable {
    return this.#db.subscribe(REVOCATION_CHANNEL, listener);
  }

  /** Returns the identity of a key's holder. Throws UNAUTHENTICATED if the key is unknown, revoked or expired. */
  async verify(secret: string): Promise<VerifiedCredential> {
    if (!KEY_PATTERN.test(secret)) {
      throw unauthenticated('the credential is not a Kiln API key; check that the whole key was copied');
    }
    const keys = this.#db.query.selectFrom('kiln_keys').select(COLUMNS);
    const secretHash = hash('sha256', secret);
    const key = await keys.where('secret_hash', 'in', [secretHash, SCOPED_HASH_PREFIX + secretHash]).executeTakeFirst();
    if (!key) throw unauthenticated('this server has no such API key');
    const { name, role, scope } = key;
    const now = this.#clock.now();
    const expiresAt = key.expires_at ?? Number.POSITIVE_INFINITY;
    if (key.revoked_at !== null) throw unauthenticated(`the API key ${quote(name)} was revoked`);
    if (expiresAt <= now) {
      throw unauthenticated(`the API key ${quote(name)} expired at ${new Date(expiresAt).toISOString()}`);
    }
    if (now - (key.last_used_at ?? 0) >= LAST_USE_PRECISION) this.#recordUse(key.id, now);
    // An ACL file matches callers by `actor`, `subject` and `workflow`.
    const identity = { name: `key:${name}`, role, actor: name, subject: name, workflow: '', ...(scope && { scope }) };
    return { identity, expiresAt: key.expires_at ?? undefined, validUntil: Math.min(expiresAt, now + CACHE_TTL) };
  }

  /** The caller does not wait for this write, and is let in even if it fails, as it does on a full disk. */
  #recordUse(id: string, now: number): void {
    this.#db
      .transaction(
        ({ query }) => query.updateTable('kiln_keys').set({ last_used_at: now }).where('id', '=', id).execute(),
        { sync: false },
      )
      .catch(() => {});
  }
}
