import { useQuery } from '@tanstack/react-query';
import { diffWordsWithSpace, structuredPatch } from 'diff';
import { Fragment, type ReactNode } from 'react';
import { fetchApi, hasStatus } from '../api.ts';
import { Collapsible } from '../components/layout.tsx';
import { QueryBoundary } from '../components/states.tsx';
import { formatBytes, splitDigest } from '../format.ts';
import { blobDownloadUrl } from '../urls.ts';
import type { ActionDifference } from '../views.ts';

const KIND_LABELS: Record<ActionDifference['kind'], string> = {
  input: 'File',
  env: 'Environment variable',
  argument: 'Argument',
  platform: 'Platform',
  setting: 'Setting',
};
// These bounds keep a large diff from freezing the page.
const MAX_DIFF_BYTES = 256 * 1024;
const MAX_EDITS = 1000;

/** The two sides of a diff. A side is undefined if it lacks the item. */
type Sides<T> = readonly [before: T | undefined, after: T | undefined];

/** Shows how two actions differ, side by side. A changed file expands to a diff of its contents. */
export function Differences({ of, instance }: { of: readonly ActionDifference[]; instance: string }): ReactNode {
  if (of.length === 0) return null;
  return (
    <div className="diff">
      <div className="sides muted">
        <span>Before</span>
        <span>After</span>
      </div>
      {[...of.entries()].map(([index, { kind, name, before, after }]) => {
        const title = (
          <>
            {/* An argument's `name` is only its text, which is shown below. */}
            <span className="muted">{KIND_LABELS[kind]}</span> {kind !== 'argument' && <code>{name}</code>}
          </>
        );
        const digests: Sides<string> = [findDigest(before), findDigest(after)];
        return kind === 'input' && digests[0] !== digests[1] ? (
          <Collapsible key={index} summary={title} startsOpen={index === 0}>
            <FileDiff {...{ instance, name, digests }} />
          </Collapsible>
        ) : (
          <Fragment key={index}>
            {/* Consecutive arguments share one title. */}
            {(kind !== 'argument' || of[index - 1]?.kind !== kind) && <div className="name">{title}</div>}
            <SideBySide texts={[before, after]} />
          </Fragment>
        );
      })}
    </div>
  );
}

/**
 * Returns the digest, `[FUNCTION/]HASH/SIZE`, that starts one side of an input's difference, or undefined if that side
 * is not a file.
 */
function findDigest(side = ''): string | undefined {
  return /^(?:\w+\/)?[0-9a-f]{32,}\/\d+/.exec(side)?.[0];
}

/** Shows two texts side by side, highlighting the words that differ. `lines` are their line numbers in a file diff. */
function SideBySide({ texts: [before, after], lines }: { texts: Sides<string>; lines?: Sides<number> }): ReactNode {
  const words = before && after ? diffWordsWithSpace(before, after, { maxEditLength: 100 }) : undefined;
  const getClassName = (text: string | undefined, change: 'removed' | 'added'): string => {
    if (text === undefined) return 'absent';
    const isContextLine = lines && before === after;
    return isContextLine ? '' : change;
  };
  const renderSide = (text: string | undefined, line: number | undefined, change: 'removed' | 'added'): ReactNode => (
    <div className={getClassName(text, change)}>
      {lines && <span className="muted number">{line}</span>}
      <span>
        {words
          ? // Each side marks its own changed words, shows the shared ones, and leaves out those of the other side.
            [...words.entries()].map(([index, word]) =>
              word[change] ? <mark key={index}>{word.value}</mark> : !word.added && !word.removed && word.value,
            )
          : text}
      </span>
    </div>
  );
  return (
    <div className="sides mono">
      {renderSide(before, lines?.[0], 'removed')}
      {renderSide(after, lines?.[1], 'added')}
    </div>
  );
}

interface DiffRow {
  readonly texts: Sides<string>;
  readonly lines: Sides<number>;
}

function FileDiff({ instance, name, digests }: { instance: string; name: string; digests: Sides<string> }): ReactNode {
  const query = useQuery({
    queryKey: ['contents', instance, digests],
    queryFn: ({ signal }) => fetchDiff(instance, digests, signal),
    staleTime: Number.POSITIVE_INFINITY,
  });
  const renderLink = (digest: string | undefined): ReactNode =>
    digest ? (
      <a href={blobDownloadUrl({ instance, digest }, name)} download>
        {splitDigest(digest).hash.slice(0, 12)} · {formatBytes(splitDigest(digest).bytes)}
      </a>
    ) : (
      <span className="muted">No such file</span>
    );
  return (
    <div>
      <div className="sides mono">
        <div>{renderLink(digests[0])}</div>
        <div>{renderLink(digests[1])}</div>
      </div>
      <QueryBoundary query={query}>
        {(rows) =>
          typeof rows === 'string' ? (
            <p className="name muted">{rows}</p>
          ) : (
            rows.map((row) => <SideBySide key={String(row.lines)} {...row} />)
          )
        }
      </QueryBoundary>
    </div>
  );
}

/** Downloads two files and returns their changed lines with context, or else a message that says why it cannot. */
async function fetchDiff(instance: string, digests: Sides<string>, signal: AbortSignal): Promise<DiffRow[] | string> {
  if (digests.some((digest) => digest && splitDigest(digest).bytes > MAX_DIFF_BYTES))
    return 'The file is too large to compare here. Download both versions instead.';
  const read = async (digest: string | undefined): Promise<string> =>
    digest ? (await fetchApi('/blob', { instance, digest }, { signal })).text() : '';
  try {
    const [before = '', after = ''] = await Promise.all(digests.map(read));
    // A NUL or a replacement character, which comes from invalid UTF-8, marks a binary file.
    return /[\0\ufffd]/.test(before + after) ? 'Binary file not shown.' : computeDiffRows(before, after);
  } catch (error) {
    if (hasStatus(error, 404)) return 'The contents are no longer in the cache.';
    throw error;
  }
}

function computeDiffRows(before: string, after: string): DiffRow[] | string {
  // The empty strings are the patch's file names and headers, which are not shown.
  const patch = structuredPatch('', '', before, after, '', '', { context: 3, maxEditLength: MAX_EDITS });
  if (!patch) return 'Too many lines differ to compare here. Download both versions instead.';
  const rows: DiffRow[] = [];
  for (const { oldStart, newStart, lines } of patch.hunks) {
    let oldLine = oldStart;
    let newLine = newStart;
    // The row for the next added line: the first removed line that has no added line beside it, or else a new row.
    let nextUnpaired = rows.length;
    for (const line of lines) {
      const text = line.slice(1);
      if (line.startsWith(' ')) {
        rows.push({ texts: [text, text], lines: [oldLine++, newLine++] });
        nextUnpaired = rows.length;
      } else if (line.startsWith('-')) {
        rows.push({ texts: [text, undefined], lines: [oldLine++, undefined] });
      } else if (line.startsWith('+')) {
        const removed = rows[nextUnpaired];
        rows[nextUnpaired++] = { texts: [removed?.texts[0], text], lines: [removed?.lines[0], newLine++] };
      }
    }
  }
  return rows;
}
