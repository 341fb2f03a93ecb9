import { sleep } from '../../async/notifier.ts';
import { systemClock } from '../../clock.ts';
import { errorMessage } from '../../errors.ts';
import { formatHostAndPort } from '../../net/hosts.ts';
import type { Logger } from '../../telemetry/log.ts';
import { SECOND } from '../../units.ts';
import { RedisDiscovery, type RedisLocation } from './discovery.ts';
import type { RedisOptions } from './options.ts';
import { findRoleReader, type RedisRole, type RoleReader } from './role.ts';
import { REDIS_COMMAND_TIMEOUT, RedisSocket } from './socket.ts';

/** A connection to a server that was the primary when it was made. */
export interface RedisNode {
  readonly socket: RedisSocket;
  readonly location: RedisLocation;
  readonly runId: string | undefined;
  readonly readRole: RoleReader;
}

const WATCH_INTERVAL = SECOND / 2;
/** Only a new connection can show that an address leads elsewhere while the old server still answers. */
const PROBE_INTERVAL = 10 * SECOND;
/** A question that goes unanswered for this long brings the next probe forward. */
const SUSPICIOUS_SILENCE = 2 * SECOND;

const ROLE_PROBLEMS: Readonly<Record<string, string>> = {
  replica: 'it is a read-only replica, and Kiln needs the primary',
  sentinel: 'it is a Sentinel; set sentinel-master-name to find the primary through it',
  loading: 'it is still loading its data',
};

/** Keeps one connection to the Redis primary, and gives it up as soon as that server is no longer the primary. */
export class RedisPrimary implements Disposable {
  /** Names the server, or the master that Sentinel watches, in messages. */
  readonly name: string;
  readonly #options: RedisOptions;
  readonly #log: Logger;
  readonly #discovery: RedisDiscovery;
  readonly #sockets = new Set<RedisSocket>();
  readonly #closing = new AbortController();
  #node: RedisNode | undefined;
  #connecting: Promise<RedisNode> | undefined;
  #failedAttempts = 0;
  #isDownLogged = false;
  #failoverCount = 0;
  /** When the role that is being read was asked for. */
  #askedAt: number | undefined;

  constructor(options: RedisOptions, log: Logger) {
    const { addresses, srvRecord, sentinel } = options;
    const place = srvRecord ?? addresses.map(({ host, port }) => formatHostAndPort(host, port)).join(',');
    this.name = sentinel ? `Redis ${sentinel.masterName} (Sentinel at ${place})` : `Redis at ${place}`;
    this.#options = options;
    this.#log = log;
    this.#discovery = new RedisDiscovery(options);
    void this.#stayConnected();
  }

  get isClosed(): boolean {
    return this.#closing.signal.aborted;
  }

  get failoverCount(): number {
    return this.#failoverCount;
  }

  /** Returns the open connection, or the outcome of the next attempt to make one. Callers share that attempt. */
  connect(): RedisNode | Promise<RedisNode> {
    if (this.#node && this.#node.socket.problem === undefined) return this.#node;
    this.#connecting ??= this.#attempt().finally(() => {
      this.#connecting = undefined;
    });
    return this.#connecting;
  }

  /** Creates a socket for a location, which is closed when this object is disposed of at the latest. */
  createSocket(location: RedisLocation): RedisSocket {
    if (this.isClosed) throw new Error('the connection was closed');
    const socket = new RedisSocket(location, this.#options.access);
    this.#sockets.add(socket);
    void socket.closed.then(() => this.#sockets.delete(socket));
    return socket;
  }

  [Symbol.dispose](): void {
    this.#closing.abort();
    this.#discovery[Symbol.dispose]();
    for (const socket of this.#sockets) socket.close();
  }

  async #stayConnected(): Promise<void> {
    while (!this.isClosed) {
      const node = await Promise.resolve(this.connect()).catch(() => undefined);
      if (!node) continue;
      const stop = new AbortController();
      void this.#watchRole(node, stop.signal);
      void this.#watchLocation(node, stop.signal);
      const problem = await node.socket.closed;
      stop.abort();
      this.#logDown(problem);
    }
  }

  async #attempt(): Promise<RedisNode> {
    // The pause applies after a success too, so that a server which drops every connection is not flooded.
    const pauseMs = Math.min(50 * (this.#failedAttempts + Number(this.#node !== undefined)), 500);
    if (pauseMs > 0) await sleep(systemClock, pauseMs, this.#closing.signal);
    try {
      const node = await this.#open(await this.#discovery.locate());
      if (this.#node && (node.runId === undefined || node.runId !== this.#node.runId)) this.#failoverCount++;
      if (this.#isDownLogged) this.#log.info(`reconnected to Redis at ${node.socket.name}`);
      this.#isDownLogged = false;
      this.#failedAttempts = 0;
      this.#node = node;
      return node;
    } catch (error) {
      this.#failedAttempts++;
      this.#logDown(errorMessage(error));
      throw error;
    }
  }

  async #open(location: RedisLocation): Promise<RedisNode> {
    const { db, sentinel } = this.#options;
    const socket = this.createSocket(location);
    const opening = socket.open(async (redis) => {
      const { first, read } = await findRoleReader(redis);
      this.#assertUsable(first);
      if (db !== 0) await redis.select(db);
      return { socket, location, runId: first.runId, readRole: read };
    });
    return sentinel ? opening.catch((error) => Promise.reject(new Error(`${socket.name}: ${error.message}`))) : opening;
  }

  #assertUsable({ role }: RedisRole): void {
    const problem = ROLE_PROBLEMS[role];
    if (problem && !(role === 'replica' && this.#options.acceptsReplica)) throw new Error(problem);
  }

  /** A demoted server keeps its connections and answers reads, so only asking reveals it to a client that reads. */
  async #watchRole({ socket, readRole }: RedisNode, stop: AbortSignal): Promise<void> {
    while (await waitForNextCheck(stop)) {
      this.#askedAt = performance.now();
      // A failure closes the socket, which ends this loop.
      await socket
        .within(REDIS_COMMAND_TIMEOUT, async (redis) => this.#assertUsable(await readRole(redis)))
        .catch(() => {});
      this.#askedAt = undefined;
    }
  }

  /** Looks for a primary elsewhere. If none is found, the connection stays, since it may still work. */
  async #watchLocation(node: RedisNode, stop: AbortSignal): Promise<void> {
    let probedAt = performance.now();
    while (await waitForNextCheck(stop)) {
      const location = await this.#discovery.locate().catch(() => undefined);
      if (!location || location.epoch < node.location.epoch) continue;
      const name = formatHostAndPort(location.host, location.port);
      if (name !== node.socket.name) return node.socket.close(`the primary is now at ${name}`);
      const isSilent = performance.now() - (this.#askedAt ?? Number.POSITIVE_INFINITY) > SUSPICIOUS_SILENCE;
      const isDue = performance.now() - probedAt > (isSilent ? SUSPICIOUS_SILENCE : PROBE_INTERVAL);
      // With Sentinel, a probe of a silent server would only delay the next question to the Sentinels.
      if (!isDue || stop.aborted || this.#options.sentinel) continue;
      probedAt = performance.now();
      const probe = await this.#open(location).catch(() => undefined);
      probe?.socket.close();
      if (probe && probe.runId !== node.runId) return node.socket.close('its address now leads to another server');
    }
  }

  #logDown(problem: string): void {
    if (!this.#isDownLogged && !this.isClosed) this.#log.warn(`cannot use ${this.name}; reconnecting: ${problem}`);
    this.#isDownLogged = true;
  }
}

/** Returns false if the checks must stop. */
async function waitForNextCheck(stop: AbortSignal): Promise<boolean> {
  await sleep(systemClock, WATCH_INTERVAL, stop);
  return !stop.aborted;
}
