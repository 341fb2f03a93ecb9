import { mkdir } from 'node:fs/promises';
import { type BlobStore, readAll, writeAll } from '../../cache/storage/blob-store.ts';
import { addToLayout, type Layout, writeLayout } from '../../cache/trees/local-folder.ts';
import { upload } from '../../cache/trees/transfers.ts';
import { asBuffer, concat } from '../../lib/bytes.ts';
import { Code, invalidArgument, KilnError } from '../../lib/errors.ts';
import { VERSION } from '../../lib/version.ts';
import { blobOf } from '../../protocol/blob.ts';
import { type Digest as CheckedDigest, parseDigest } from '../../protocol/digest.ts';
import { SHA256 } from '../../protocol/digest-function.ts';
import type { ActionResult } from '../../protocol/proto/reapi.ts';
import { errorFromStatus } from '../../protocol/status.ts';
import { execute } from '../../transport/client/execution-client.ts';
import { Remote } from '../../transport/client/remote.ts';
import { Channel } from '../../transport/grpc/channel.ts';
import { encodeAction } from './actions.ts';
import { loadFolder, NEVER, scan, storeOf } from './folders.ts';
import { prepareOutputs } from './outputs.ts';
import type { Abortable, Action, ActionOutcome, Client, ClientOptions, Digest } from './types.ts';

export class RemoteClient implements Client {
  readonly #remote: Remote;
  readonly #blobs: BlobStore;

  constructor(address: string, { instance, apiKey, serverCert, clientCert, clientKey, invocationId }: ClientOptions) {
    const channel = new Channel(address, { credentials: { token: apiKey, serverCert, clientCert, clientKey } });
    const requestMetadata = { toolDetails: { toolName: 'kiln', toolVersion: VERSION }, toolInvocationId: invocationId };
    this.#remote = new Remote(channel, { instance, requestMetadata });
    this.#blobs = storeOf(this.#remote);
  }

  async put(data: Uint8Array | string, { signal }: Abortable = {}): Promise<Digest> {
    const blob = blobOf(SHA256, typeof data === 'string' ? Buffer.from(data) : data);
    await writeAll(this.#blobs, [blob], signal);
    return plain(blob.digest);
  }

  async get(digest: Digest, { signal }: Abortable = {}): Promise<Uint8Array | undefined> {
    const [data] = await readAll(this.#blobs, [checked(digest)], signal);
    return data;
  }

  async findMissing(digests: readonly Digest[], { signal }: Abortable = {}): Promise<Digest[]> {
    return (await this.#blobs.findMissing(digests.map(checked), signal)).map(plain);
  }

  async uploadFolder(path: string, { signal = NEVER }: Abortable = {}): Promise<Digest> {
    const { directories, files } = await scan(path, signal);
    await upload({ blobs: this.#blobs, retry: this.#remote.retry }, { files, messages: directories }, signal);
    return plain(directories[0].digest);
  }

  async downloadFolder(root: Digest, path: string, { signal = NEVER }: Abortable = {}): Promise<void> {
    const layout: Layout = { folders: [], files: [], links: [] };
    addToLayout(layout, await loadFolder(this.#blobs, checked(root), signal), path);
    await mkdir(path, { recursive: true });
    await writeLayout(this.#blobs, layout, signal);
  }

  async run({
    args,
    inputs,
    env = {},
    outputs,
    platform,
    timeoutMs,
    cache = true,
    signal,
  }: Action): Promise<ActionOutcome> {
    const messages = encodeAction({
      root: checked(inputs ?? { hash: SHA256.emptyHash, size: 0 }),
      words: [...args],
      env: Object.entries(env),
      platform: platform && Object.entries(platform),
      cacheable: cache,
      outputs,
      timeoutMs,
    });
    await writeAll(this.#blobs, messages, signal);
    const response = await execute(this.#remote, messages[0].digest, { skipCacheLookup: !cache, signal });
    if (response.status?.code) throw errorFromStatus(response.status);
    if (!response.result) throw new KilnError(Code.INTERNAL, 'the server gave neither a result nor a failure');
    return this.#outcomeOf(response.result, response.cachedResult);
  }

  close(): void {
    this.#remote.channel[Symbol.dispose]();
  }

  #outcomeOf(result: ActionResult, cached: boolean): ActionOutcome {
    const textOf = async (name: 'stdout' | 'stderr', { signal }: Abortable = {}): Promise<string> => {
      const digest = result[`${name}Digest`];
      const chunks = digest?.sizeBytes && this.#blobs.read(parseDigest(digest, name, SHA256), { signal });
      return asBuffer(chunks ? await concat(chunks) : result[`${name}Raw`]).toString();
    };
    return {
      exitCode: result.exitCode,
      cached,
      stdout: (options) => textOf('stdout', options),
      stderr: (options) => textOf('stderr', options),
      downloadOutputs: async (folder, { signal = NEVER } = {}) =>
        writeLayout(this.#blobs, await prepareOutputs(this.#blobs, result, { folder, fn: SHA256, signal }), signal),
    };
  }
}

function checked({ hash, size }: Digest): CheckedDigest {
  if (!Number.isInteger(size)) throw invalidArgument('digest', `its size is ${size}, not a whole number`);
  return parseDigest({ hash: String(hash), sizeBytes: BigInt(size) }, 'digest', SHA256);
}

function plain({ hash, size }: CheckedDigest): Digest {
  return { hash, size };
}
