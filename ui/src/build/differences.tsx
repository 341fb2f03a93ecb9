import { useQuery } from '@tanstack/react-query';
import { diffWordsWithSpace, structuredPatch } from 'diff';
import { Fragment, type ReactNode } from 'react';
import { download } from '../addresses.ts';
import { hasStatus, request } from '../api.ts';
import { digestParts, size } from '../format.ts';
import { Fold } from '../parts/layout.tsx';
import { Loaded } from '../parts/states.tsx';
import type { Difference } from '../views.ts';

const KINDS: Record<Difference['kind'], string> = {
  input: 'File',
  env: 'Variable',
  argument: 'Argument',
  platform: 'Platform',
  setting: 'Setting',
};
const MAX_COMPARED = 256 * 1024;
const MAX_EDITS = 1000;

type Sides<T> = readonly [before: T | undefined, after: T | undefined];

export function Differences({ of, instance }: { of: readonly Difference[]; instance: string }): ReactNode {
  if (of.length === 0) return null;
  return (
    <div className="diff">
      <div className="sides muted">
        <span>Before</span>
        <span>After</span>
      </div>
      {[...of.entries()].map(([place, { kind, name, before, after }]) => {
        const title = (
          <>
            <span className="muted">{KINDS[kind]}</span> {kind !== 'argument' && <code>{name}</code>}
          </>
        );
        const digests: Sides<string> = [digestIn(before), digestIn(after)];
        return kind === 'input' && digests[0] !== digests[1] ? (
          <Fold key={place} summary={title} startsOpen={place === 0}>
            <Contents {...{ instance, name, digests }} />
          </Fold>
        ) : (
          <Fragment key={place}>
            {(kind !== 'argument' || of[place - 1]?.kind !== kind) && <div className="name">{title}</div>}
            <Pair texts={[before, after]} />
          </Fragment>
        );
      })}
    </div>
  );
}

/** A side of an input begins with its digest, if it is a file. */
function digestIn(side = ''): string | undefined {
  return /^(?:\w+\/)?[0-9a-f]{32,}\/\d+/.exec(side)?.[0];
}

/** Two texts side by side, with the words that differ marked. */
function Pair({ texts: [before, after], lines }: { texts: Sides<string>; lines?: Sides<number> }): ReactNode {
  const words = before && after ? diffWordsWithSpace(before, after, { maxEditLength: 100 }) : undefined;
  const side = (text: string | undefined, line: number | undefined, change: 'removed' | 'added'): ReactNode => (
    <div className={text === undefined ? 'absent' : before === after && lines ? '' : change}>
      {lines && <span className="muted number">{line}</span>}
      <span>
        {words
          ? [...words.entries()].map(([place, word]) =>
              word[change] ? <mark key={place}>{word.value}</mark> : !word.added && !word.removed && word.value,
            )
          : text}
      </span>
    </div>
  );
  return (
    <div className="sides mono">
      {side(before, lines?.[0], 'removed')}
      {side(after, lines?.[1], 'added')}
    </div>
  );
}

interface Row {
  readonly texts: Sides<string>;
  readonly lines: Sides<number>;
}

function Contents({ instance, name, digests }: { instance: string; name: string; digests: Sides<string> }): ReactNode {
  const query = useQuery({
    queryKey: ['contents', instance, digests],
    queryFn: ({ signal }) => compare(instance, digests, signal),
    staleTime: Number.POSITIVE_INFINITY,
  });
  const link = (digest: string | undefined): ReactNode =>
    digest ? (
      <a href={download({ instance, digest }, name)} download>
        {digestParts(digest).hash.slice(0, 12)} · {size(digestParts(digest).bytes)}
      </a>
    ) : (
      <span className="muted">No such file</span>
    );
  return (
    <div>
      <div className="sides mono">
        <div>{link(digests[0])}</div>
        <div>{link(digests[1])}</div>
      </div>
      <Loaded query={query}>
        {(rows) =>
          typeof rows === 'string' ? (
            <p className="name muted">{rows}</p>
          ) : (
            rows.map((row) => <Pair key={String(row.lines)} {...row} />)
          )
        }
      </Loaded>
    </div>
  );
}

/** The lines that differ and those around them, or why they cannot be shown. */
async function compare(instance: string, digests: Sides<string>, signal: AbortSignal): Promise<Row[] | string> {
  if (digests.some((digest) => digest && digestParts(digest).bytes > MAX_COMPARED)) return 'Too large to compare here.';
  const read = async (digest: string | undefined): Promise<string> =>
    digest ? (await request('/blob', { instance, digest }, { signal })).text() : '';
  try {
    const [before = '', after = ''] = await Promise.all(digests.map(read));
    return /[\0\ufffd]/.test(before + after) ? 'Not text.' : rowsOf(before, after);
  } catch (error) {
    if (hasStatus(error, 404)) return 'The contents are no longer in the cache.';
    throw error;
  }
}

function rowsOf(before: string, after: string): Row[] | string {
  const patch = structuredPatch('', '', before, after, '', '', { context: 3, maxEditLength: MAX_EDITS });
  if (!patch) return 'Too many lines differ to compare them here.';
  const rows: Row[] = [];
  for (const { oldStart, newStart, lines } of patch.hunks) {
    let [left, right] = [oldStart, newStart];
    // Where the next added line goes: beside the first removed one that has none.
    let unpaired = rows.length;
    for (const line of lines) {
      const [sign, text] = [line[0], line.slice(1)];
      if (sign === ' ') unpaired = rows.push({ texts: [text, text], lines: [left++, right++] });
      if (sign === '-') rows.push({ texts: [text, undefined], lines: [left++, undefined] });
      if (sign !== '+') continue;
      const removed = rows[unpaired];
      rows[unpaired++] = { texts: [removed?.texts[0], text], lines: [removed?.lines[0], right++] };
    }
  }
  return rows;
}
