import { RequestKind as Kind } from '../../cache/services/witness.ts';
import type { Withheld } from '../../cache/storage/action-cache.ts';
import { inSteps } from '../../lib/async/pace.ts';
import { Code } from '../../lib/errors.ts';
import type { ActionRef } from '../views.ts';
import { Flag } from './chunks.ts';
import type { RequestTable } from './table.ts';

/** All that one build did about one action. */
export interface ActionUse extends ActionRef {
  readonly build: string;
  output: string;
  start: number;
  end: number;
  /** `missed` found nothing and left nothing. `ran` left a result, by an upload or by remote execution. */
  outcome: 'hit' | 'missed' | 'ran' | 'failed';
  /** Whether the cache was asked at all. */
  looked: boolean;
  withheld?: Withheld;
  /** The `files` of the result that it left. */
  outputs: string;
}

/** In the order in which they began. `isWanted` is asked of each request. */
export async function actionUses(
  build: string,
  table: RequestTable,
  isWanted: (row: number) => boolean = () => true,
): Promise<ActionUse[]> {
  const uses = new Map<string, ActionUse>();
  const { kind, code } = table.columns;
  const add = (row: number): void => {
    if (!isWanted(row)) return;
    const target = table.text('target', row);
    const key = `${table.number('instance', row)} ${table.number('hash', row)}`;
    const start = table.number('start', row);
    const use = uses.get(key) ?? {
      ...{ build, target, mnemonic: table.text('mnemonic', row), instance: table.text('instance', row) },
      ...{ action: table.digest(row), output: '', start, end: start, outcome: 'missed', looked: false, outputs: '' },
    };
    uses.set(key, update(use, table, row));
  };
  const step = (start: number, end: number): void => {
    for (let row = start; row < end; row++) {
      const isAnswer = code[row] === Code.OK || code[row] === Code.NOT_FOUND;
      if (
        kind[row] === Kind.EXECUTE ||
        ((kind[row] === Kind.READ_RESULT || kind[row] === Kind.WRITE_RESULT) && isAnswer)
      )
        add(row);
    }
  };
  await inSteps(table.length, step, 1024);
  return [...uses.values()].sort((a, b) => a.start - b.start);
}

/** Only the actions that did not come from the cache. */
export function missesOf(build: string, table: RequestTable): Promise<ActionUse[]> {
  const { kind, code } = table.columns;
  return actionUses(build, table, (row) => kind[row] !== Kind.READ_RESULT || code[row] !== Code.OK);
}

export function refOf({ target, mnemonic, instance, action, output }: ActionRef): ActionRef {
  return { target, mnemonic, instance, action, output };
}

function update(use: ActionUse, table: RequestTable, row: number): ActionUse {
  const [kind, flags, isOk] = [
    table.number('kind', row),
    table.number('flags', row),
    table.number('code', row) === Code.OK,
  ];
  const start = table.number('start', row);
  use.start = Math.min(use.start, start);
  use.end = Math.max(use.end, start + table.number('duration', row));
  use.output ||= table.text('name', row);
  use.looked ||= kind === Kind.READ_RESULT || (kind === Kind.EXECUTE && !(flags & Flag.FORCED));
  if (flags & Flag.OUTPUTS_EVICTED) use.withheld = 'outputs-evicted';
  if (flags & Flag.PURGED) use.withheld = 'purged';
  if (table.number('code', row) === Code.CANCELLED) return use;
  if (kind !== Kind.READ_RESULT) {
    use.outcome = isOk && !(flags & Flag.FAILED) ? 'ran' : 'failed';
    use.outputs = table.text('outputs', row);
  } else if (isOk && use.outcome === 'missed') use.outcome = 'hit';
  return use;
}
