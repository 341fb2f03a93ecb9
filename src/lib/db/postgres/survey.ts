import { readFileSync } from 'node:fs';
import type { ConnectionOptions } from 'node:tls';
import pg from 'pg';
import { gatherAnswers } from '../../async/gather.ts';
import { errorMessage } from '../../errors.ts';
import { readCertificates } from '../../net/tls.ts';
import type { PostgresAddress, PostgresHost, PostgresTls } from './url.ts';

/** What a server says of itself. Any role may ask. */
export interface ServerState {
  /** The time at which the server started, which tells it from any other server, and from itself before a restart. */
  readonly identity: string;
  readonly isReadOnly: boolean;
}

/** A host that takes writes. */
export interface WritableHost {
  readonly name: string;
  readonly identity: string;
  /** Each promotion raises the timeline. It is 0 if there is only one host, or if the server does not tell. */
  readonly timeline: number;
  /** The settings with which the connection was made. */
  readonly config: pg.ClientConfig;
}

export interface UnusableHost {
  readonly name: string;
  readonly error: unknown;
  readonly isReadOnly?: boolean;
}

/** It is undefined for a host that had not answered soon after another had proved writable. */
export type HostAnswer = WritableHost | UnusableHost | undefined;

const READ_ONLY_CONDITION = "(pg_is_in_recovery() or current_setting('default_transaction_read_only') = 'on')";
export const READ_ONLY_PROBLEM = 'the server is read-only, and Kiln needs the primary';

const GRACE_MS = 500;
const REFUSED_BY_HBA = '28000';

export function isWritableHost(answer: HostAnswer): answer is WritableHost {
  return answer !== undefined && 'identity' in answer;
}

/** Asks every host of a URL at once, each on a new connection, whether it is the primary. */
export class HostSurvey implements Disposable {
  readonly #address: PostgresAddress;
  readonly #baseConfig: pg.ClientConfig;
  readonly #clients = new Set<pg.Client>();

  constructor(address: PostgresAddress, baseConfig: pg.ClientConfig) {
    this.#address = address;
    this.#baseConfig = baseConfig;
  }

  /** A writable host before `knownTimeline` is an old primary, so its answer does not cut the wait for the others. */
  run(knownTimeline = 0): Promise<HostAnswer[]> {
    const attempts = this.#address.hosts.map((host) => this.#ask(host).catch((error) => ({ name: host.name, error })));
    const isCurrent = (answer: HostAnswer): boolean => isWritableHost(answer) && answer.timeline >= knownTimeline;
    return gatherAnswers<HostAnswer>(attempts, isCurrent, GRACE_MS);
  }

  [Symbol.dispose](): void {
    for (const client of this.#clients) client.connection.stream.destroy();
  }

  async #ask(host: PostgresHost): Promise<HostAnswer> {
    const [first, second] = listTlsChoices(this.#address.tls);
    try {
      return await this.#askWith(host, first);
    } catch (error) {
      const isRefusal = error instanceof pg.DatabaseError ? error.code === REFUSED_BY_HBA : lacksTls(error);
      if (second === undefined || !isRefusal) throw error;
      return this.#askWith(host, second).catch((later) => Promise.reject(lacksTls(later) ? error : later));
    }
  }

  async #askWith({ name, url }: PostgresHost, ssl: pg.ClientConfig['ssl']): Promise<HostAnswer> {
    const { hosts, tls } = this.#address;
    const security = { ssl, sslnegotiation: tls.negotiation, enableChannelBinding: tls.usesChannelBinding };
    const config = { ...this.#baseConfig, connectionString: url, ...security };
    const client = new pg.Client({ ...config, query_timeout: config.connectionTimeoutMillis });
    this.#clients.add(client.on('error', () => {}));
    try {
      await client.connect();
      const { identity, isReadOnly } = await readServerState((text) => client.query(text));
      if (isReadOnly) return { name, error: new Error(READ_ONLY_PROBLEM), isReadOnly };
      return { name, identity, config, timeline: hosts.length > 1 ? await readTimeline(client) : 0 };
    } finally {
      this.#clients.delete(client);
      closeClient(client);
    }
  }
}

export async function readServerState(query: (text: string) => Promise<pg.QueryResult>): Promise<ServerState> {
  const { rows } = await query(
    `select extract(epoch from pg_postmaster_start_time())::text as identity, ${READ_ONLY_CONDITION} as "isReadOnly"`,
  );
  return rows[0];
}

/** Says goodbye to the server, and closes the socket without waiting for an answer that may never come. */
export function closeClient(client: pg.Client): void {
  client.end().catch(() => {});
  client.connection.stream.destroy();
}

/** The name of a WAL file starts with its timeline. Some managed services, such as Aurora, lack these functions. */
async function readTimeline(client: pg.Client): Promise<number> {
  try {
    const { rows } = await client.query('select pg_walfile_name(pg_current_wal_lsn()) as name');
    return Number.parseInt(rows[0].name.slice(0, 8), 16);
  } catch (error) {
    if (error instanceof pg.DatabaseError) return 0;
    throw error;
  }
}

/** Returns the `ssl` settings to try, in order. The files are read each time, so they can be replaced. */
function listTlsChoices({ mode, rootCert, cert, key, keyPassword }: PostgresTls): pg.ClientConfig['ssl'][] {
  if (mode === undefined) return [undefined];
  if (mode === 'disable') return [false];
  if (mode === 'verify-ca' && !rootCert) throw new Error('sslmode=verify-ca needs the path of a CA in sslrootcert');
  const options: ConnectionOptions = {
    ca: rootCert && readCertificates(rootCert),
    cert: cert && readCertificates(cert),
    key: key && readFileSync(key),
    passphrase: keyPassword,
    // As in libpq, a CA that is given is checked in every mode, and the host's name only with `verify-full`.
    rejectUnauthorized: mode === 'verify-full' || rootCert !== undefined,
    ...(mode !== 'verify-full' && { checkServerIdentity: () => undefined }),
  };
  if (mode === 'allow') return [false, options];
  return mode === 'prefer' ? [options, false] : [options];
}

function lacksTls(error: unknown): boolean {
  return errorMessage(error).includes('does not support SSL');
}
