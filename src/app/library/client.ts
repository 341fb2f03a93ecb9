import { mkdir } from 'node:fs/promises';
import { type BlobStore, readBlobs, writeBlobs } from '../../cache/storage/blob-store.ts';
import { addToLayout, type DownloadLayout, writeLayout } from '../../cache/trees/local-directory.ts';
import { uploadMissingBlobs } from '../../cache/trees/transfers.ts';
import { asBuffer, concatChunks } from '../../lib/bytes.ts';
import { Code, invalidArgument, KilnError } from '../../lib/errors.ts';
import { VERSION } from '../../lib/version.ts';
import { createBlob } from '../../protocol/blob.ts';
import { type Digest as CheckedDigest, parseDigest } from '../../protocol/digest.ts';
import { SHA256 } from '../../protocol/digest-function.ts';
import type { ActionResult } from '../../protocol/proto/reapi.ts';
import { errorFromStatus } from '../../protocol/status.ts';
import { executeRemotely } from '../../transport/client/execution-client.ts';
import { RemoteInstance } from '../../transport/client/remote-instance.ts';
import { Channel } from '../../transport/grpc/channel.ts';
import { encodeAction } from './actions.ts';
import { createRemoteBlobStore, loadRemoteDirectory, NEVER_ABORTED, scanUserDirectory } from './directories.ts';
import { planOutputDownload } from './outputs.ts';
import type { Abortable, Action, ActionOutcome, Client, ClientOptions, Digest } from './types.ts';

/** Implements the library's public `Client` over one gRPC channel. `types.ts` documents its methods. */
export class RemoteClient implements Client {
  readonly #remote: RemoteInstance;
  readonly #blobs: BlobStore;

  constructor(address: string, { instance, apiKey, serverCert, clientCert, clientKey, invocationId }: ClientOptions) {
    const channel = new Channel(address, { credentials: { token: apiKey, serverCert, clientCert, clientKey } });
    const requestMetadata = { toolDetails: { toolName: 'kiln', toolVersion: VERSION }, toolInvocationId: invocationId };
    this.#remote = new RemoteInstance(channel, { instance, requestMetadata });
    this.#blobs = createRemoteBlobStore(this.#remote);
  }

  async put(data: Uint8Array | string, { signal }: Abortable = {}): Promise<Digest> {
    const blob = createBlob(SHA256, typeof data === 'string' ? Buffer.from(data) : data);
    await writeBlobs(this.#blobs, [blob], signal);
    return toPublicDigest(blob.digest);
  }

  async get(digest: Digest, { signal }: Abortable = {}): Promise<Uint8Array | undefined> {
    const [data] = await readBlobs(this.#blobs, [toCheckedDigest(digest)], signal);
    return data;
  }

  async findMissing(digests: readonly Digest[], { signal }: Abortable = {}): Promise<Digest[]> {
    return (await this.#blobs.findMissing(digests.map(toCheckedDigest), signal)).map(toPublicDigest);
  }

  async uploadFolder(path: string, { signal = NEVER_ABORTED }: Abortable = {}): Promise<Digest> {
    const { directories, files } = await scanUserDirectory(path, signal);
    await uploadMissingBlobs(
      { blobs: this.#blobs, retry: this.#remote.retry },
      { files, messages: directories },
      signal,
    );
    // The root is the first of the directories.
    return toPublicDigest(directories[0].digest);
  }

  async downloadFolder(root: Digest, path: string, { signal = NEVER_ABORTED }: Abortable = {}): Promise<void> {
    const layout: DownloadLayout = { directories: [], files: [], links: [] };
    addToLayout(layout, await loadRemoteDirectory(this.#blobs, toCheckedDigest(root), signal), path);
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
      root: toCheckedDigest(inputs ?? { hash: SHA256.emptyHash, size: 0 }),
      args: [...args],
      env: Object.entries(env),
      platform: platform && Object.entries(platform),
      cacheable: cache,
      outputs,
      timeoutMs,
    });
    await writeBlobs(this.#blobs, messages, signal);
    const [action] = messages;
    const response = await executeRemotely(this.#remote, action.digest, { skipCacheLookup: !cache, signal });
    if (response.status?.code) throw errorFromStatus(response.status);
    if (!response.result) throw new KilnError(Code.INTERNAL, 'the server returned neither a result nor an error');
    return this.#toOutcome(response.result, response.cachedResult);
  }

  close(): void {
    this.#remote.channel[Symbol.dispose]();
  }

  #toOutcome(result: ActionResult, cached: boolean): ActionOutcome {
    const readText = async (name: 'stdout' | 'stderr', { signal }: Abortable = {}): Promise<string> => {
      const digest = result[`${name}Digest`];
      // The output is in the CAS if it has a digest that is not empty, and otherwise inline in the result.
      const chunks = digest?.sizeBytes && this.#blobs.read(parseDigest(digest, name, SHA256), { signal });
      return asBuffer(chunks ? await concatChunks(chunks) : result[`${name}Raw`]).toString();
    };
    return {
      exitCode: result.exitCode,
      cached,
      stdout: (options) => readText('stdout', options),
      stderr: (options) => readText('stderr', options),
      downloadOutputs: async (directory, { signal = NEVER_ABORTED } = {}) => {
        const layout = await planOutputDownload(this.#blobs, result, { directory, fn: SHA256, signal });
        await writeLayout(this.#blobs, layout, signal);
      },
    };
  }
}

/** Validates a digest from the library's user, who may be calling from untyped JavaScript. */
function toCheckedDigest({ hash, size }: Digest): CheckedDigest {
  if (!Number.isInteger(size)) throw invalidArgument('digest', `its size is ${size}, not a whole number`);
  return parseDigest({ hash: String(hash), sizeBytes: BigInt(size) }, 'digest', SHA256);
}

function toPublicDigest({ hash, size }: CheckedDigest): Digest {
  return { hash, size };
}
