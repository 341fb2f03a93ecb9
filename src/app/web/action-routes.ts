import { type BlobStore, readMessage } from '../../cache/storage/blob-store.ts';
import { parseLogName } from '../../execution/logstream/log-name.ts';
import { Code, hasCode, KilnError, quote } from '../../lib/errors.ts';
import { KiB } from '../../lib/units.ts';
import { type Digest, formatDigest, parseDigest } from '../../protocol/digest.ts';
import { type Directory, DirectorySchema } from '../../protocol/proto/reapi.ts';
import { parseDigestText, parseInstanceName } from '../../protocol/resource-name.ts';
import { decodeTree } from '../../protocol/tree.ts';
import { encodeAsBlob } from '../../protocol/wire/messages.ts';
import {
  defineApiRoute,
  defineInstanceApiRoute,
  getIntegerParam,
  getRangeParams,
  getStringParam,
} from '../../transport/http/api.ts';
import type { HttpExchange } from '../../transport/http/exchange.ts';
import type { HttpRoute } from '../../transport/http/route.ts';
import { loadActionView } from './action-view.ts';
import type { WebDeps } from './deps.ts';
import type { DirectoryView, DirectoryViewEntry, MissingBlobsView } from './views.ts';

const DIRECTORY_PAGE_SIZE = 2000;
/** This holds over 1,000 digests of any function. */
const MAX_DIGEST_LIST_BYTES = 256 * KiB;
/** The memory to reserve while a blob streams to the client. */
const READ_WINDOW_BYTES = 512 * KiB;

/** Creates the API routes behind an action's page: the action itself, directories, blobs and live log streams. */
export function createActionRoutes(deps: WebDeps): HttpRoute[] {
  // These are the server's `--limit` values, which the web routes share with the builds service.
  const { limits } = deps.builds.deps;
  const parseDigestParam = (exchange: HttpExchange): Digest =>
    parseDigestText(getStringParam(exchange, 'digest'), 'digest');
  const getBlobStore = (instance: string): BlobStore =>
    deps.getInstance(instance).blobs ?? throwNotServed(instance, 'a CAS');

  // Finds a directory of an output, whose directories are embedded in its Tree message. Asking for the Tree's own
  // digest returns the root, which is the first directory.
  const findInTree = async (
    blobs: BlobStore,
    tree: Digest,
    wanted: Digest,
    signal: AbortSignal,
  ): Promise<Directory | undefined> => {
    try {
      for await (const directory of decodeTree(blobs.read(tree, { signal }), limits)) {
        if (wanted.hash === tree.hash || encodeAsBlob(tree.fn, DirectorySchema, directory).digest.hash === wanted.hash)
          return directory;
      }
    } catch (error) {
      // An evicted Tree gets the same answer as a missing directory.
      if (!hasCode(error, Code.NOT_FOUND)) throw error;
    }
    return undefined;
  };

  // Each route names a gRPC method, such as 'Read'. The ACL checks the request as if it were a call of that method.
  return [
    defineInstanceApiRoute('/action', 'GetActionResult', (exchange, instance) => {
      const digest = parseDigestParam(exchange);
      const operation = getStringParam(exchange, 'operation');
      const invocation = getStringParam(exchange, 'build');
      return loadActionView(deps, digest, { instance, action: formatDigest(digest), operation, invocation }, exchange);
    }),

    defineInstanceApiRoute('/folder', 'Read', async (exchange, instance) => {
      const blobs = getBlobStore(instance);
      const digest = parseDigestParam(exchange);
      const tree = getStringParam(exchange, 'tree');
      const start = getIntegerParam(exchange, 'after') ?? 0;
      const { signal } = exchange;
      // This counts the message against the server's memory budget until the request ends.
      exchange.context.reserve(Math.min(digest.size, limits.messageSize));
      const directory = tree
        ? await findInTree(blobs, parseDigestText(tree, 'tree'), digest, signal)
        : await readMessage(blobs, DirectorySchema, digest, { field: 'digest', maxSize: limits.messageSize, signal });
      // A missing directory is not an error, because the inputs of an action that ran locally are never uploaded.
      return directory ? toDirectoryView(directory, digest, start) : null;
    }),

    // This only reads. It is a POST because its digests, one on each line of the body, do not fit in a URL.
    defineApiRoute('POST /blobs/missing', { permission: 'read', request: 'FindMissingBlobs' }, async (exchange) => {
      const instance = parseInstanceName(getStringParam(exchange, 'instance'), 'instance');
      exchange.context.authorizeInstance(() => instance);
      const lines = (await exchange.readBody(MAX_DIGEST_LIST_BYTES)).toString().split(/\s+/).filter(Boolean);
      const digests = [...new Set(lines)].map((line) => parseDigestText(line, 'digest'));
      const blobs = getBlobStore(instance);
      const missing = await (blobs.peekMissing?.(digests) ?? blobs.findMissing(digests, exchange.signal));
      return { missing: missing.map(formatDigest) } satisfies MissingBlobsView;
    }),

    defineInstanceApiRoute('/blob', 'Read', (exchange, instance) => {
      const digest = parseDigestParam(exchange);
      const { signal } = exchange;
      const range = getRangeParams(exchange, digest.size);
      exchange.context.reserve(Math.min(digest.size, READ_WINDOW_BYTES));
      const name = getStringParam(exchange, 'name').split('/').at(-1) || digest.hash;
      return exchange.sendBytes(
        range.end - range.start,
        () => getBlobStore(instance).read(digest, { range, signal }),
        name,
      );
    }),

    defineApiRoute('GET /stream', { permission: 'read', request: 'Read' }, (exchange) => {
      const name = parseLogName(getStringParam(exchange, 'name'));
      // The name is passed as a function, which is called only if the access policy depends on the instance.
      exchange.context.authorizeInstance(() => name.instance);
      const logs = deps.getInstance(name.instance).logs ?? throwNotServed(name.instance, 'log streams');
      return logs
        .readAvailable(name, getIntegerParam(exchange, 'offset') ?? 0)
        .then((data) => exchange.sendBytes(data.length, () => [data]));
    }),
  ];
}

function toDirectoryView({ directories, files, symlinks }: Directory, { fn }: Digest, start: number): DirectoryView {
  const nodes = [
    ...directories.map((node) => ({ ...node, kind: 'directory' as const })),
    ...files.map((node) => ({ ...node, kind: 'file' as const })),
    ...symlinks.map((node) => ({ ...node, kind: 'link' as const })),
  ];
  const end = start + DIRECTORY_PAGE_SIZE;
  const entries = nodes.slice(start, end).map(
    (node): DirectoryViewEntry => ({
      name: node.name,
      kind: node.kind,
      // A symlink has no digest, so the field holds its target.
      digest: node.kind === 'link' ? node.target : formatDigest(parseDigest(node.digest, quote(node.name), fn)),
    }),
  );
  return { entries, omitted: Math.max(0, nodes.length - end), next: end < nodes.length ? String(end) : undefined };
}

function throwNotServed(instance: string, what: string): never {
  throw new KilnError(Code.NOT_FOUND, `the instance ${quote(instance)} does not have ${what} on this server`);
}
