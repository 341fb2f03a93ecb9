import { hash } from 'node:crypto';
import { asBuffer, concatChunks } from '../../../lib/bytes.ts';
import { formatSize, MiB } from '../../../lib/units.ts';
import { joinWithNuls } from '../../git/nul-lists.ts';
import { RUN_SCRIPT_PATH } from '../../run-settings.ts';
import { readWorkspaceArchive } from '../read-archive.ts';
import { type RunContext, writeToScratch } from '../run-context.ts';
import type { ReportedFile } from './reported-files.ts';

/*
 * Looks at a build's outputs inside the workspace, since Bazel's events give neither their modes nor all of their links.
 * The paths to list come from the events, so that takes a second script. But the workspace keeps the request, and the
 * first script answers it too if the steps are the same. A repeated build thus needs one script, and not two.
 */

const MAX_REPORT_SIZE = 256 * MiB;

/**
 * A request is the execution root, and then paths in it, each after `h` if its files need hashing and otherwise `s`.
 * The listing has records that end with a NUL: "TYPE MODE SIZE PATH" for each entry, "t TARGET" after a link, and
 * "r PATH" for a requested path that is a link. Requested paths are followed, and so are links into the workspace or
 * the output base, which would lead nowhere on another machine; those are marked "F PATH". It needs GNU's find and sed.
 */
const LIST_FUNCTION = `list() (
  IFS= read -rd '' root <"$request" && cd -- "$root" && find . -maxdepth 0 -printf '' || exit 0
  export OWN_HOME=$(cd ~ && pwd -P) OUTPUT_BASE=\${root%/*/*}
  walk='find -H "$@" -printf "%y %m %s %p\\0" -type l -printf "t %l\\0" \\
    "(" -lname "$OWN_HOME/*" -o -lname "$OUTPUT_BASE/*" ")" ! -xtype l -printf "F %p\\0"'
  for group in s h; do
    sed -zn "s|^$group|./|p" "$request" >"$report.todo"
    [ -s "$report.todo" ] || continue
    xargs -0 sh -c 'find "$@" -maxdepth 0 -type l -printf "r %p\\0t %l\\0"' find <"$report.todo" >>"$report/listing" || :
    for _ in {1..8}; do
      [ -s "$report.todo" ] || break
      xargs -0 sh -c "$walk" find <"$report.todo" | tee -a "$report/listing" >"$report.found" || :
      [ $group = s ] || sed -zn 's/^f [0-7]* [0-9]* //p' "$report.found" | xargs -0r sha256sum >>"$report/hashes" || :
      sed -zn 's/^F //p' "$report.found" >"$report.todo"
    done
  done
  : >>"$report/listing"
  ln "$request" "$report/request"
) 2>/dev/null`;

/**
 * Prints an archive. `$1` identifies the steps. With the event file as `$2`, it has that file and the answer to the
 * request that was kept; otherwise it has the answer to the request on stdin.
 */
const REPORT_SCRIPT = `${LIST_FUNCTION}
mkdir -p ~/.kiln/report; cd ~/.kiln
report=$PWD/report request=$PWD/output-request-$1
rm -f report/*
if [ -n "$2" ]; then
  if [ -f ~/"$2" ]; then mv ~/"$2" report/events; fi
  if [ -f ~/${RUN_SCRIPT_PATH} ]; then mv ~/${RUN_SCRIPT_PATH} report/run-script; fi
  if [ -n "$(ls -A ~/artifacts 2>/dev/null)" ]; then : >report/has-artifacts; fi
  (cd ~ && pwd -P) >report/home
else
  rm -f output-request-*; cat >"$request"
fi
if [ -f "$request" ]; then list; fi
tar -cf - -C report .
rm -f report/* report.* events-*`;

/** The files that `REPORT_SCRIPT` sends. */
export type WorkspaceReport = Partial<
  Record<'events' | 'run-script' | 'has-artifacts' | 'home' | 'request' | 'listing' | 'hashes', Buffer>
>;

export interface ListedEntry {
  readonly type: string;
  readonly mode: number;
  readonly size: number;
  target?: string;
  hash?: string;
}

export interface WorkspaceListing {
  readonly entries: Map<string, ListedEntry>;
  /** The targets of the requested paths that are links. `entries` describes what they lead to. */
  readonly followedLinks: Map<string, string>;
}

/** Returns where Bazel writes the run's events, below its home. A later run cannot take the file for its own. */
export function getEventFilePath({ assignment }: Pick<RunContext, 'assignment'>): string {
  return `.kiln/events-${assignment.invocationId}`;
}

export function readWorkspaceReport(context: RunContext): Promise<WorkspaceReport> {
  return runReportScript(context, getEventFilePath(context));
}

/** Lists `files` and all below them. Returns undefined if the workspace lacks the tools for that. */
export async function listWorkspaceFiles(
  context: RunContext,
  first: WorkspaceReport,
  { execRoot, files }: { execRoot: string; files: readonly ReportedFile[] },
): Promise<WorkspaceListing | undefined> {
  // The files in a directory output have their own events, with digests if the other files have them.
  const paths = files
    .filter(({ linkTarget }) => !linkTarget)
    .map((file) => (file.digest || file.isDirectory ? 's' : 'h') + file.path);
  if (paths.length === 0) return { entries: new Map(), followedLinks: new Map() };
  const request = Buffer.from(joinWithNuls([execRoot, ...new Set(paths.sort())]));
  const { listing, hashes } = first.request?.equals(request)
    ? first
    : await runReportScript(context, '', writeToScratch(context, request));
  return listing && parseListing(String(listing), String(hashes ?? ''));
}

async function runReportScript(context: RunContext, eventFile: string, stdin?: string): Promise<WorkspaceReport> {
  const args = [hash('sha256', JSON.stringify(context.spec.steps)), eventFile];
  const report = new Map<string, Buffer>();
  let total = 0;
  const error = await readWorkspaceArchive(
    context,
    { script: REPORT_SCRIPT, args, stdin },
    async ({ name, size = 0 }, data) => {
      total += size + name.length;
      if (total > MAX_REPORT_SIZE)
        throw new Error(`their list exceeds the fixed limit of ${formatSize(MAX_REPORT_SIZE)}`);
      report.set(name.slice('./'.length), asBuffer(await concatChunks(data)));
    },
  );
  if (error) throw error;
  return Object.fromEntries(report);
}

function parseListing(listing: string, hashes: string): WorkspaceListing {
  const entries = new Map<string, ListedEntry>();
  const followedLinks = new Map<string, string>();
  let setTarget = (_target: string): unknown => undefined;
  for (const record of listing.split('\0')) {
    const [, type, mode = '', size, path = ''] = /^([a-z]) ([0-7]+) (\d+) \.\/(.*)$/s.exec(record) ?? [];
    if (record.startsWith('t ')) setTarget(record.slice('t '.length));
    else if (record.startsWith('r ./')) setTarget = (target) => followedLinks.set(record.slice('r ./'.length), target);
    else if (type) {
      // What a link leads to is listed after the link, and replaces it.
      const entry: ListedEntry = { type, mode: Number.parseInt(mode, 8), size: Number(size) };
      entries.set(path, entry);
      setTarget = (target) => Object.assign(entry, { target });
    }
  }
  // `sha256sum` escapes some names. Those match no entry, so the host hashes their files.
  for (const [, hash, path = ''] of hashes.matchAll(/^([0-9a-f]{64}) {2}\.\/(.*)$/gm)) {
    const entry = entries.get(path);
    if (entry) entry.hash = hash;
  }
  return { entries, followedLinks };
}
