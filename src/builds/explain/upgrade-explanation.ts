import type { Explanation, MissCause, MissCauseKind, RootCause, RootCauseReason } from './views.ts';
import { formatCauseSummary } from './wording.ts';

const KIND_BY_REASON: Record<RootCauseReason, MissCauseKind> = {
  'input-changed': 'input',
  'env-changed': 'env',
  'arguments-changed': 'argument',
  'platform-changed': 'platform',
  evicted: 'evicted',
  'outputs-evicted': 'evicted',
  purged: 'purged',
  'not-cached': 'not-cached',
  'first-seen': 'new',
};

/**
 * Completes an explanation that an older release stored or sent. That has only root causes, and no times. Those with
 * the same changes make one cause.
 */
export function upgradeExplanation(stored: Explanation): Explanation {
  if (stored.causes) return stored;
  const groups = new Map<string, RootCause[]>();
  for (const root of stored.rootCauses) {
    const key = JSON.stringify([root.reason, root.changed]);
    if (!groups.get(key)?.push(root)) groups.set(key, [root]);
  }
  return {
    ...stored,
    notLookedUp: 0,
    causes: [...groups.values()].map(toCause).sort((a, b) => b.actions - a.actions),
    builds: {},
    executionLog: 'absent',
    nondeterministic: stored.nondeterministic.map((action) => ({ ...action, downstream: 0 })),
  };
}

function toCause(roots: readonly RootCause[]): MissCause {
  const [{ reason, changed, instance, differences: all, summary }] = roots as [RootCause];
  const differences = all.filter(({ name }) => changed.includes(name));
  const isUnknown = changed.length === 0 && (reason.endsWith('-changed') || summary.includes('cannot be known'));
  const kind = isUnknown ? 'unknown' : (differences[0]?.kind ?? KIND_BY_REASON[reason]);
  const listed = roots.flatMap(({ target, mnemonic, action, output, certain, comparedWith, followers }) => [
    { target, mnemonic, instance, action, output, durationMs: 0, isDownstream: false, certain, comparedWith },
    ...followers.map((follower) => ({ ...follower, durationMs: 0, isDownstream: true, certain })),
  ]);
  return {
    kind,
    summary: formatCauseSummary({ kind, name: changed[0] ?? '', differences }),
    changed,
    differences,
    instance,
    actions: roots.reduce((sum, { downstream }) => sum + 1 + downstream, 0),
    targets: new Set(listed.map(({ target }) => target)).size,
    durationMs: 0,
    shared: 0,
    certain: !isUnknown && roots.some(({ certain }) => certain),
    notes: [...new Set(roots.flatMap(({ notes }) => notes))],
    comparedWith: [...new Set(roots.flatMap(({ comparedWith }) => comparedWith?.build ?? []))],
    listed,
  };
}
