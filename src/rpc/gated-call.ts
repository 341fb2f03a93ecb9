import type { DescMethod } from '@bufbuild/protobuf';
import * as grpc from '@grpc/grpc-js';
import type { Clock } from '../core/clock.ts';
import { Code, KilnError } from '../core/errors.ts';
import { isLoopback } from '../core/hosts.ts';
import { formatDuration, KiB } from '../core/units.ts';
import { type Arrival, type Gate, type Rule, Visit } from '../gate/visit.ts';
import { toGrpcStatus } from './status.ts';

export interface MethodRule {
  readonly rule: Rule;
  /** Reads the instance from the request, or from a stream's first message. */
  readonly instanceOf?: (request: unknown) => string;
}

export interface Passage {
  readonly gate: Gate;
  readonly method: DescMethod;
  /** `Service/Method`. */
  readonly label: string;
  readonly rule: Rule | undefined;
  readonly stallTimeoutMs: number;
  /** In place of the server's. */
  readonly maxMessageSize: number | undefined;
  readonly clock: Clock;
}

type Transport = grpc.ServerInterceptingCallInterface;
type Listener = Parameters<Transport['start']>[0];

const MAX_PROBE_SIZE = KiB;

/** A call's headers are the one object that grpc-js hands both to an interceptor and to the handler. */
const visits = new WeakMap<grpc.Metadata, Visit>();

export function visitOf(headers: grpc.Metadata): Visit {
  return visits.get(headers) as Visit;
}

/** Takes a call through the gate. One that is refused is answered from its headers, with none of its messages read. */
export class GatedCall extends grpc.ServerInterceptingCall {
  readonly #transport: Transport;
  readonly #passage: Passage;
  #visit: Visit | undefined;
  #callOffStall: (() => void) | undefined;

  constructor(transport: Transport, passage: Passage) {
    super(transport);
    this.#transport = transport;
    this.#passage = passage;
    const maxSize = passage.rule === 'probe' ? MAX_PROBE_SIZE : passage.maxMessageSize;
    if (maxSize) limitMessages(transport, maxSize);
  }

  override start(listener: Listener): void {
    this.#transport.start({
      onReceiveMetadata: (headers) => this.#admit(headers, listener),
      onReceiveMessage: (message: Buffer) => {
        if (this.#visit) this.#visit.bytesIn += message.length;
        listener.onReceiveMessage(message);
      },
      onReceiveHalfClose: () => {
        this.#callOffStall?.();
        listener.onReceiveHalfClose();
      },
      onCancel: () => {
        this.#callOffStall?.();
        this.#visit?.end(Number(this.getDeadline()) <= Date.now() ? Code.DEADLINE_EXCEEDED : Code.CANCELLED);
        listener.onCancel();
      },
    });
  }

  override sendMessage(message: Buffer, callback: () => void): void {
    if (this.#visit) this.#visit.bytesOut += message.length;
    this.#transport.sendMessage(message, callback);
  }

  override sendStatus(status: Parameters<Transport['sendStatus']>[0]): void {
    this.#visit?.end(status.code as number);
    this.#transport.sendStatus(status);
  }

  #admit(headers: grpc.Metadata, listener: Listener): void {
    const { gate, label, rule } = this.#passage;
    const visit = new Visit(gate, label, rule, new GrpcArrival(headers, this.#transport));
    this.#visit = visit;
    visits.set(headers, visit);
    const proceed = (): void => {
      if (visit.ended) return;
      this.#awaitRequest();
      listener.onReceiveMetadata(headers);
    };
    const refuse = (error: unknown): void => this.sendStatus(toGrpcStatus(KilnError.from(error)));
    try {
      const waiting = visit.admit();
      if (waiting) waiting.then(proceed, refuse);
      else proceed();
    } catch (error) {
      refuse(error);
    }
  }

  /** A handler times its own stream, but one that takes a single message is not called until all of that is here. */
  #awaitRequest(): void {
    const { method, clock, stallTimeoutMs } = this.#passage;
    if (method.methodKind !== 'unary' && method.methodKind !== 'server_streaming') return;
    this.#callOffStall = clock.after(stallTimeoutMs, () => {
      const problem = `the request did not arrive within ${formatDuration(stallTimeoutMs)} (the limit idle-transfer)`;
      this.sendStatus(toGrpcStatus(new KilnError(Code.DEADLINE_EXCEEDED, problem)));
    });
  }
}

/** grpc-js has one limit for a whole server, which it copies into each call: on the wire, and once decompressed. */
function limitMessages(transport: Transport, size: number): void {
  const call = transport as unknown as { maxReceiveMessageSize: number; decoder: { maxReadMessageLength: number } };
  call.maxReceiveMessageSize = size;
  call.decoder.maxReadMessageLength = size;
}

class GrpcArrival implements Arrival {
  readonly #headers: grpc.Metadata;
  readonly #transport: Transport;

  constructor(headers: grpc.Metadata, transport: Transport) {
    this.#headers = headers;
    this.#transport = transport;
  }

  get authority(): string {
    return this.#transport.getHost() ?? '';
  }

  header(name: string): string | undefined {
    return this.#headers.get(name)[0]?.toString();
  }

  peer(): string {
    return this.#transport.getConnectionInfo().remoteAddress ?? 'unix';
  }

  isLocal(): boolean {
    const { remoteAddress, localPort } = this.#transport.getConnectionInfo();
    // A TCP connection that has just broken has no remote address either.
    return remoteAddress ? isLoopback(remoteAddress) : localPort === undefined;
  }

  certifiedName(): string | undefined {
    return this.#transport.getAuthContext().sslPeerCertificate?.subject?.CN?.toString();
  }
}
