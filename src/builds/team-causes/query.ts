import { invalidArgument, quote } from '../../lib/errors.ts';
import { tryOrError } from '../../lib/results.ts';
import { parseDuration } from '../../lib/units.ts';
import type { MissCauseKind } from '../explain/views.ts';
import { toStorableText } from '../tables.ts';
import { CAUSE_KINDS } from './kinds.ts';
import type { TeamCausesQuery } from './views.ts';

/** A `TeamCausesQuery` that has been checked. `repo` is in lower case. */
export interface CauseFilter extends Pick<TeamCausesQuery, 'repo' | 'branch' | 'user' | 'limit'> {
  readonly periodMs: number;
  readonly kinds: ReadonlySet<MissCauseKind>;
}

const DEFAULT_PERIOD = '7d';
const DEFAULT_LIMIT = 20;
export const MAX_LISTED_CAUSES = 1000;

export function parseCausesQuery({ since, kind, repo, branch, user, limit }: TeamCausesQuery): CauseFilter {
  const periodMs = tryOrError(() => parseDuration(since || DEFAULT_PERIOD));
  if (periodMs instanceof Error || periodMs === 0) {
    throw invalidArgument('since', `${quote(since)} is not a period such as 12h, 1d or 7d`);
  }
  const allKinds = Object.keys(CAUSE_KINDS) as MissCauseKind[];
  const kinds = allKinds.filter((each) =>
    kind === 'avoidable' ? CAUSE_KINDS[each].isAvoidable : kind === '' || kind === each,
  );
  if (kinds.length === 0) {
    throw invalidArgument('kind', `${quote(kind)} is not one of avoidable, ${allKinds.join(', ')}`);
  }
  if (limit > MAX_LISTED_CAUSES) {
    throw invalidArgument('limit', `at most ${MAX_LISTED_CAUSES} causes are listed; use a filter to see others`);
  }
  return {
    periodMs,
    kinds: new Set(kinds),
    repo: toStorableText(repo).toLowerCase(),
    branch: toStorableText(branch),
    user: toStorableText(user),
    limit: limit || DEFAULT_LIMIT,
  };
}
