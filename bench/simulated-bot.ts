// Bots that make a worker's calls to the Bots service, but run nothing: every lease succeeds with the same result.
import { randomUUID } from 'node:crypto';
import type { DescMethod } from '@bufbuild/protobuf';
import { CAPACITY_CONFIG, LONG_POLL_CONFIG } from '../dist/protocol/bots-extensions.js';
import { BotSessionSchema, BotStatus, Bots, LeaseSchema, LeaseState } from '../dist/protocol/proto/bots.js';
import { type RequestHeader, repeatedField } from './hpack.ts';
import { bytesField, FieldReader, frame, frameRequest, integerField, LENGTH_PREFIX_SIZE } from './messages.ts';
import type { TargetOptions } from './target.ts';
import { WireClient } from './wire-client.ts';

const { createBotSession, updateBotSession } = Bots.method;
const SESSION = BotSessionSchema.field;
const LEASE = LeaseSchema.field;
/** A lease of a bot with several slots lasts this long, so that the bot reports it as active first. */
const RUN_TIME_MS = 1;

/** The state of each lease, by its id. */
type LeaseStates = Map<string, LeaseState>;

/**
 * A bot with one slot acts as BuildBox does: it reports a new lease as active, waits for the answer, and then reports
 * it as completed. A bot with more slots acts as Kiln's worker does: it long-polls while its leases are active, and
 * sends another update when one completes. Each bot has its own connection.
 */
export class SimulatedBot {
  readonly #options: TargetOptions;
  readonly #slots: number;
  readonly #client: WireClient;
  readonly #updateHeaders: RequestHeader[];
  /** The fields that a completed lease adds, and those of the session that never change, already encoded. */
  readonly #resultFields: string;
  #workerFields = '';
  readonly #leases: LeaseStates = new Map();
  #name = '';
  #version = '';
  #onCompleted = () => {};
  #isStopping = false;

  /** `result` is an encoded `Any` that holds an `ActionResult`. */
  constructor(options: TargetOptions, slots: number, result: Buffer) {
    this.#options = options;
    this.#slots = slots;
    this.#client = new WireClient(options.address, options);
    this.#updateHeaders = this.#createHeaders(updateBotSession);
    this.#resultFields =
      bytesField(LEASE.result.number, result.toString('latin1')) + bytesField(LEASE.status.number, '');
  }

  /** Takes leases until `stop` is called. Rejects if the server fails a call. */
  async run(): Promise<void> {
    try {
      await this.#createSession();
      while (!this.#isStopping) await (this.#slots === 1 ? this.#updateInTurn() : this.#updateWhileRunning());
    } catch (error) {
      if (!this.#isStopping) throw error;
    }
  }

  /** Ends the session, so that the server gives the next load's jobs to other bots. */
  async stop(): Promise<void> {
    this.#isStopping = true;
    this.#client.close();
    const client = new WireClient(this.#options.address, this.#options);
    if (this.#name) await client.call(this.#updateHeaders, [this.#encodeUpdate(BotStatus.BOT_TERMINATING, new Map())]);
    client.close();
  }

  async #createSession(): Promise<void> {
    const botId = randomUUID();
    const configs = [
      { key: CAPACITY_CONFIG, value: String(this.#slots) },
      { key: LONG_POLL_CONFIG, value: 'true' },
    ];
    const devices = [{ handle: botId, properties: [{ key: 'OSFamily', value: 'linux' }] }];
    const botSession = { botId, worker: { devices, configs: this.#slots === 1 ? [] : configs } };
    this.#workerFields = frameRequest({ input: BotSessionSchema }, botSession).toString('latin1', LENGTH_PREFIX_SIZE);
    const request = frameRequest(createBotSession, { botSession: { ...botSession, status: BotStatus.OK } });
    await this.#send(this.#createHeaders(createBotSession), request, new Map());
  }

  async #updateInTurn(): Promise<void> {
    const sent = new Map(this.#leases);
    await this.#update(sent);
    for (const [id, state] of sent) if (state === LeaseState.ACTIVE) this.#complete(id);
  }

  async #updateWhileRunning(): Promise<void> {
    const sent = new Map(this.#leases);
    const update = this.#update(sent);
    // The server answers an update that reports a result immediately, and may hold any other.
    if ([...sent.values()].includes(LeaseState.COMPLETED)) return update;
    await new Promise<void>((resolve, reject) => {
      this.#onCompleted = resolve;
      update.then(resolve, reject);
    });
  }

  #complete(id: string): void {
    if (this.#leases.has(id)) this.#leases.set(id, LeaseState.COMPLETED);
    this.#onCompleted();
  }

  #update(sent: LeaseStates): Promise<void> {
    return this.#send(this.#updateHeaders, this.#encodeUpdate(BotStatus.OK, sent), sent);
  }

  /** Makes a call that reports the leases `sent`, and applies the session in its response. */
  async #send(headers: RequestHeader[], request: Buffer, sent: LeaseStates): Promise<void> {
    const { status, statusMessage, body } = await this.#client.call(headers, [request]);
    if (status !== 0) throw new Error(`${this.#options.name} failed a bot with status ${status}: ${statusMessage}`);
    for (const [id, state] of sent) if (state === LeaseState.COMPLETED) this.#leases.delete(id);
    for (const session = new FieldReader(body); session.next(); ) {
      if (session.number === SESSION.name.number) this.#name ||= session.bytes().toString('latin1');
      else if (session.number === SESSION.version.number) this.#version = session.bytes().toString('latin1');
      else if (session.number === SESSION.leases.number) this.#acceptLease(session.message(), sent);
    }
  }

  #acceptLease(lease: FieldReader, sent: LeaseStates): void {
    const id = lease.find(LEASE.id.number) ? lease.bytes().toString('latin1') : '';
    if (sent.has(id) || this.#leases.has(id)) return;
    this.#leases.set(id, LeaseState.ACTIVE);
    if (this.#slots > 1) setTimeout(() => this.#complete(id), RUN_TIME_MS);
  }

  #encodeUpdate(status: BotStatus, leases: LeaseStates): Buffer {
    let session = bytesField(SESSION.name.number, this.#name) + this.#workerFields;
    session += integerField(SESSION.status.number, status);
    for (const [id, state] of leases) {
      const lease = bytesField(LEASE.id.number, id) + integerField(LEASE.state.number, state);
      session += bytesField(SESSION.leases.number, state === LeaseState.COMPLETED ? lease + this.#resultFields : lease);
    }
    // BuildGrid long-polls an update that has the latest version, so only an idle bot sends one.
    if (leases.size === 0) session += bytesField(SESSION.version.number, this.#version);
    return frame(bytesField(1, this.#name) + bytesField(2, session));
  }

  #createHeaders({ parent, name }: DescMethod): RequestHeader[] {
    const { address, tls, key } = this.#options;
    const fields = {
      ':authority': address,
      ':path': `/${parent.typeName}/${name}`,
      ':method': 'POST',
      ':scheme': tls ? 'https' : 'http',
      'content-type': 'application/grpc',
      te: 'trailers',
      'grpc-timeout': '30S',
      ...(key && { 'x-buildbuddy-api-key': key }),
    };
    return Object.entries(fields).map(([field, value]) => repeatedField(field, value));
  }
}
