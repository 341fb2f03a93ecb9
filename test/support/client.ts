import { randomUUID } from 'node:crypto';
import { create, toBinary } from '@bufbuild/protobuf';
import { anyUnpack } from '@bufbuild/protobuf/wkt';
import { writeBlobs } from '../../src/cache/storage/blob-store.ts';
import { concatChunks } from '../../src/lib/bytes.ts';
import { systemClock } from '../../src/lib/clock.ts';
import { parseDigest } from '../../src/protocol/digest.ts';
import { SHA256 } from '../../src/protocol/digest-function.ts';
import { Operations } from '../../src/protocol/proto/operations.ts';
import * as reapi from '../../src/protocol/proto/reapi.ts';
import { PreconditionFailureSchema } from '../../src/protocol/proto/status.ts';
import { CasClient } from '../../src/transport/client/cas-client.ts';
import {
  executeRemotely,
  unpackExecuteMetadata,
  unpackExecuteResponse,
} from '../../src/transport/client/execution-client.ts';
import { RemoteInstance } from '../../src/transport/client/remote-instance.ts';
import { Channel } from '../../src/transport/grpc/channel.ts';
import { blob } from './blobs.ts';
import { thisTest } from './scope.ts';

export function message(schema, fields, fn = SHA256) {
  return blob(toBinary(schema, create(schema, fields)), fn);
}

/** A file with more to it than its contents. `stored: false` leaves it out of the CAS. */
export const file = (contents, options = {}) => ({ $file: contents, ...options });
export const script = (text) => file(`#!/bin/sh\n${text}\n`, { isExecutable: true });
export const link = (target) => ({ $link: target });

/** Encodes nested objects as directories. Returns the root, with every blob that is to be stored. */
export function tree(entries, fn = SHA256) {
  const directory = { files: [], directories: [], symlinks: [] };
  const blobs = [];
  for (const [name, given] of Object.entries(entries)) {
    const entry = typeof given === 'string' || given instanceof Uint8Array ? file(given) : given;
    if ('$link' in entry) {
      directory.symlinks.push({ name, target: entry.$link });
    } else if ('$file' in entry) {
      const { $file, stored = true, ...fields } = entry;
      const contents = blob($file, fn);
      if (stored) blobs.push(contents);
      directory.files.push({ name, digest: contents.wire, ...fields });
    } else {
      const child = tree(entry, fn);
      blobs.push(...child.blobs);
      directory.directories.push({ name, digest: child.wire });
    }
  }
  const root = message(reapi.DirectorySchema, directory, fn);
  return { ...root, directory, blobs: [...blobs, root] };
}

/** The subjects of a refusal's MISSING violations. */
export function missingIn({ details }) {
  const { violations } = anyUnpack(details[0], PreconditionFailureSchema);
  return violations.filter(({ type }) => type === 'MISSING').map(({ subject }) => subject);
}

export const subjectOf = ({ digest }) => `blobs/${digest.hash}/${digest.size}`;

/** A client that tries nothing twice, so that tests see what the server said. */
export class TestClient {
  constructor(address, { instance = '', requestMetadata, retries = 0, scope = thisTest, ...connection } = {}) {
    this.channel = new Channel(address, connection);
    scope.defer(() => this.channel[Symbol.dispose]());
    const retry = { retries, maxBackoffMs: 500, clock: systemClock };
    this.remote = new RemoteInstance(this.channel, { instance, requestMetadata, retry });
    this.cas = new CasClient(this.remote);
  }

  call(method, request) {
    return this.remote.call(method, { instanceName: this.remote.instance, ...request });
  }

  stream(method, request) {
    const { instance, headers } = this.remote;
    return this.channel.serverStream(method, { instanceName: instance, ...request }, { headers });
  }

  put(...blobs) {
    return writeBlobs(this.cas, blobs);
  }

  async has({ digest }) {
    return (await this.cas.findMissing([digest])).length === 0;
  }

  async bytes(wire, fn) {
    return Buffer.from(await concatChunks(this.cas.read(parseDigest(wire, 'digest', fn))));
  }

  async text(wire, fn) {
    return (await this.bytes(wire, fn)).toString();
  }

  /** Stores an action that no other call makes, unless it is given a `salt`. */
  async action({ run = ':', args, inputs = {}, root, env, outputs, platform, command: more, fn, ...fields } = {}) {
    const inputRoot = root ?? tree(inputs, fn);
    const variables = Object.entries(env ?? { PATH: '/usr/bin:/bin' }).map(([name, value]) => ({ name, value }));
    const commandFields = {
      arguments: args ?? ['/bin/sh', '-c', run],
      environmentVariables: variables,
      outputPaths: outputs,
    };
    const command = message(reapi.CommandSchema, { ...commandFields, ...more }, fn);
    const properties = Object.entries(platform ?? {}).map(([name, value]) => ({ name, value }));
    const digests = { commandDigest: command.wire, inputRootDigest: inputRoot.wire };
    const salt = Buffer.from(randomUUID());
    const action = message(
      reapi.ActionSchema,
      { ...digests, salt, platform: platform && { properties }, ...fields },
      fn,
    );
    await this.put(...inputRoot.blobs, command, action);
    return action;
  }

  /** Calls Execute. Resolves at the first update; `done` resolves to the response. */
  async start(action, request = {}) {
    const digestFunction = action.digest.fn.value;
    const stream = this.stream(reapi.Execution.method.execute, {
      actionDigest: action.wire,
      digestFunction,
      ...request,
    });
    const updates = [(await stream.next()).value];
    const done = (async () => {
      for await (const update of stream) updates.push(update);
      return unpackExecuteResponse(updates.at(-1));
    })();
    done.catch(() => {});
    return { name: updates[0].name, updates, done };
  }

  /** Runs a new action to its end, and adds its stdout and stderr to the response. */
  async run(spec, options) {
    const response = await executeRemotely(this.remote, (await this.action(spec)).digest, options);
    const [stdout, stderr] = await Promise.all(
      [response.result?.stdoutDigest, response.result?.stderrDigest].map((wire) => wire && this.text(wire, spec.fn)),
    );
    return { ...response, stdout, stderr };
  }

  operation(name) {
    return this.call(Operations.method.getOperation, { name });
  }

  async stage(name) {
    return reapi.ExecutionStage_Value[unpackExecuteMetadata(await this.operation(name)).stage];
  }

  cached(action, request = {}) {
    const key = { actionDigest: action.wire, digestFunction: action.digest.fn.value };
    return this.call(reapi.ActionCache.method.getActionResult, { ...key, ...request });
  }

  cache(action, actionResult) {
    const key = { actionDigest: action.wire, digestFunction: action.digest.fn.value };
    return this.call(reapi.ActionCache.method.updateActionResult, { ...key, actionResult });
  }
}
