import { RequestKind as Kind } from '../../cache/services/request-observer.ts';
import type { MissReason } from '../../cache/storage/action-cache.ts';
import { forEachRangeYielding } from '../../lib/async/yield.ts';
import { Code } from '../../lib/errors.ts';
import type { ActionRef } from '../views.ts';
import { RequestFlag } from './journal-chunks.ts';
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
  withheld?: MissReason;
  /** The `files` of the result that it left. */
  outputs: string;
}

/** In the order in which they began. `isWanted` is asked of each request. */
export async function collectActionUses(
  build: string,
  table: RequestTable,
  isWanted: (row: number) => boolean = () => true,
): Promise<ActionUse[]> {
  const uses = new Map<string, ActionUse>();
  const { kind, code } = table.columns;
  const addRow = (row: number): void => {
    if (!isWanted(row)) return;
    const target = table.getText('target', row);
    const key = `${table.getNumber('instance', row)} ${table.getNumber('hash', row)}`;
    const start = table.getNumber('start', row);
    const use = uses.get(key) ?? {
      ...{ build, target, mnemonic: table.getText('mnemonic', row), instance: table.getText('instance', row) },
      ...{ action: table.getDigest(row), output: '', start, end: start, outcome: 'missed', looked: false, outputs: '' },
    };
    uses.set(key, applyRequest(use, table, row));
  };
  const scanRows = (start: number, end: number): void => {
    for (let row = start; row < end; row++) {
      const isAnswer = code[row] === Code.OK || code[row] === Code.NOT_FOUND;
      if (
        kind[row] === Kind.EXECUTE ||
        ((kind[row] === Kind.READ_RESULT || kind[row] === Kind.WRITE_RESULT) && isAnswer)
      )
        addRow(row);
    }
  };
  await forEachRangeYielding(table.length, scanRows, 1024);
  return [...uses.values()].sort((a, b) => a.start - b.start);
}

/** Only the actions that did not come from the cache. */
export function collectMisses(build: string, table: RequestTable): Promise<ActionUse[]> {
  const { kind, code } = table.columns;
  return collectActionUses(build, table, (row) => kind[row] !== Kind.READ_RESULT || code[row] !== Code.OK);
}

export function toActionRef({ target, mnemonic, instance, action, output }: ActionRef): ActionRef {
  return { target, mnemonic, instance, action, output };
}

function applyRequest(use: ActionUse, table: RequestTable, row: number): ActionUse {
  const [kind, flags, isOk] = [
    table.getNumber('kind', row),
    table.getNumber('flags', row),
    table.getNumber('code', row) === Code.OK,
  ];
  const start = table.getNumber('start', row);
  use.start = Math.min(use.start, start);
  use.end = Math.max(use.end, start + table.getNumber('duration', row));
  use.output ||= table.getText('name', row);
  use.looked ||= kind === Kind.READ_RESULT || (kind === Kind.EXECUTE && !(flags & RequestFlag.FORCED));
  if (flags & RequestFlag.OUTPUTS_EVICTED) use.withheld = 'outputs-evicted';
  if (flags & RequestFlag.PURGED) use.withheld = 'purged';
  if (table.getNumber('code', row) === Code.CANCELLED) return use;
  if (kind !== Kind.READ_RESULT) {
    use.outcome = isOk && !(flags & RequestFlag.FAILED) ? 'ran' : 'failed';
    use.outputs = table.getText('outputs', row);
  } else if (isOk && use.outcome === 'missed') use.outcome = 'hit';
  return use;
}
