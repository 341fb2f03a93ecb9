import { once } from 'node:events';
import { connect } from 'node:http2';
import { afterEach, beforeAll, beforeEach, expect } from 'vitest';
import { GiB, KiB, MiB } from '../../../src/lib/units.ts';
import { methodPath } from '../../../src/transport/grpc/service.ts';
import { blob } from '../../support/blobs.ts';
import { scrape } from '../../support/http.ts';
import { serverProcess } from '../../support/processes.ts';
import { suiteScope, thisTest } from '../../support/scope.ts';

/**
 * From Node 24, V8 maps 512 MiB of address space for the compiled code of each thread. `ulimit -d` counts that though it
 * is untouched, so the limit makes room for the main thread's and for those of two worker threads.
 */
const CODE_RANGES = Number.parseInt(process.versions.node, 10) >= 24 ? 3 * 512 * MiB : 0;
const DATA_KIB = (GiB + CODE_RANGES) / KiB;

/** A `wrapper` under which each process has 1 GiB of memory and 60 seconds of CPU time, however busy the machine is. */
export const CAPPED = ['sh', '-c', `ulimit -c 0 && ulimit -d ${DATA_KIB} && ulimit -t 60 && exec "$@"`, 'sh'];

/** Waits until the only call in progress is the request for the metrics. */
export async function expectIdle(server) {
  const countCalls = async () => {
    const metrics = await scrape(server);
    return ['client', 'waiting', 'streams'].map((lane) => metrics[`kiln_requests_in_flight{lane="${lane}"}`]);
  };
  await expect.poll(countCalls).toEqual([0, 0, 0]);
}

/** A capped server for a suite. After each test it must still store a blob and serve it. */
export function cappedServer(args) {
  const [scope, server] = [suiteScope(), {}];
  beforeAll(async () => void Object.assign(server, await serverProcess(args, { scope, wrapper: CAPPED })));
  beforeEach(() => expectIdle(server));
  afterEach(async () => {
    const stored = blob(100);
    const roundTrip = () => server.client.put(stored).then(() => server.client.bytes(stored.wire));
    await expect.poll(async () => server.child.signalCode ?? (await roundTrip())).toEqual(stored.data);
  });
  return server;
}

export function prefix(length, flag = 0) {
  const bytes = Buffer.alloc(5, flag);
  bytes.writeUInt32BE(length, 1);
  return bytes;
}

export const framed = (message, flag) => Buffer.concat([prefix(message.length, flag), message]);

/** A connection for calls that a gRPC library would not make. Each is left open; `status` resolves to its end. */
export function rawConnection({ grpcUrl }, settings) {
  const session = connect(grpcUrl.replace('grpc', 'http'), { settings, maxSessionMemory: 4096 });
  thisTest.defer(() => session.destroy());
  return (method, parts, headers) => {
    const usual = { ':method': 'POST', ':path': methodPath(method), 'content-type': 'application/grpc' };
    const stream = session.request({ ...usual, ...headers }).on('error', () => {});
    for (const part of parts) stream.write(part);
    const status = new Promise((resolve) => {
      const note = ({ 'grpc-status': code, 'grpc-message': text = '' }) =>
        code && resolve({ code: Number(code), message: decodeURIComponent(text) });
      stream.on('response', note).on('trailers', note);
    });
    return { stream, status, responded: once(stream, 'response').catch(() => {}) };
  };
}
