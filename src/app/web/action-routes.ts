import { type BlobStore, readMessage } from '../../cache/storage/blob-store.ts';
import { parseLogName } from '../../execution/logstream/log-name.ts';
import { Code, KilnError, quote } from '../../lib/errors.ts';
import { KiB } from '../../lib/units.ts';
import { type Digest, formatDigest, parseDigest } from '../../protocol/digest.ts';
import { type Directory, DirectorySchema } from '../../protocol/proto/reapi.ts';
import { parseDigestText } from '../../protocol/resource-name.ts';
import { decodeTree } from '../../protocol/tree.ts';
import { messageBlob } from '../../protocol/wire/messages.ts';
import { api, instanceApi, numberIn, rangeIn, textIn } from '../../transport/http/api.ts';
import type { Exchange, Route } from '../../transport/http/route.ts';
import { actionViewOf } from './action-view.ts';
import type { Site } from './site.ts';
import type { FolderEntry, FolderView } from './views.ts';

const MAX_ENTRIES = 2000;
const READ_WINDOW = 512 * KiB;

export function actionRoutes(site: Site): Route[] {
  const { limits } = site.builds.archive;
  const digestIn = (exchange: Exchange): Digest => parseDigestText(textIn(exchange, 'digest'), 'digest');
  const blobsOf = (instance: string): BlobStore => site.partsOf(instance).blobs ?? lacking(instance, 'a CAS');

  /** An output's directories are inside its `Tree`, of which the first is the root. */
  const inTree = async (
    blobs: BlobStore,
    tree: Digest,
    wanted: Digest,
    signal: AbortSignal,
  ): Promise<Directory | undefined> => {
    for await (const directory of decodeTree(blobs.read(tree, { signal }), limits)) {
      if (wanted.hash === tree.hash || messageBlob(tree.fn, DirectorySchema, directory).digest.hash === wanted.hash)
        return directory;
    }
    return undefined;
  };

  return [
    instanceApi('/action', 'GetActionResult', (exchange, instance) => {
      const digest = digestIn(exchange);
      const [operation, invocation] = [textIn(exchange, 'operation'), textIn(exchange, 'build')];
      return actionViewOf(
        site,
        digest,
        { instance, action: formatDigest(digest), operation, invocation },
        exchange.signal,
      );
    }),

    instanceApi('/folder', 'Read', async (exchange, instance) => {
      const [blobs, digest, tree, { signal }] = [
        blobsOf(instance),
        digestIn(exchange),
        textIn(exchange, 'tree'),
        exchange,
      ];
      exchange.visit.reserve(Math.min(digest.size, limits.messageSize));
      const directory = tree
        ? await inTree(blobs, parseDigestText(tree, 'tree'), digest, signal)
        : await readMessage(blobs, DirectorySchema, digest, { field: 'digest', maxSize: limits.messageSize, signal });
      // Null is an ordinary answer: the inputs of an action that ran locally are never uploaded.
      return directory ? folderView(directory, digest) : null;
    }),

    instanceApi('/blob', 'Read', (exchange, instance) => {
      const [digest, { signal }] = [digestIn(exchange), exchange];
      const range = rangeIn(exchange, digest.size);
      exchange.visit.reserve(Math.min(digest.size, READ_WINDOW));
      const name = textIn(exchange, 'name').split('/').at(-1) || digest.hash;
      return exchange.sendBytes(range.end - range.start, () => blobsOf(instance).read(digest, { range, signal }), name);
    }),

    api('GET /stream', { needs: 'read', request: 'Read' }, (exchange) => {
      const name = parseLogName(textIn(exchange, 'name'));
      exchange.visit.admitTo(() => name.instance);
      const logs = site.partsOf(name.instance).logs ?? lacking(name.instance, 'log streams');
      return logs
        .readSoFar(name, numberIn(exchange, 'offset') ?? 0)
        .then((data) => exchange.sendBytes(data.length, () => [data]));
    }),
  ];
}

function folderView({ directories, files, symlinks }: Directory, { fn }: Digest): FolderView {
  const nodes = [
    ...directories.map((node) => ({ ...node, kind: 'directory' as const })),
    ...files.map((node) => ({ ...node, kind: 'file' as const })),
    ...symlinks.map((node) => ({ ...node, kind: 'link' as const })),
  ];
  const entries = nodes.slice(0, MAX_ENTRIES).map(
    (node): FolderEntry => ({
      name: node.name,
      kind: node.kind,
      digest: node.kind === 'link' ? node.target : formatDigest(parseDigest(node.digest, quote(node.name), fn)),
    }),
  );
  return { entries, omitted: nodes.length - entries.length };
}

function lacking(instance: string, what: string): never {
  throw new KilnError(Code.NOT_FOUND, `the instance ${quote(instance)} does not have ${what} here`);
}
