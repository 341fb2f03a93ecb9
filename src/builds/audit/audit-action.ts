import type { InstanceCache } from '../../cache/services/cache.ts';
import type { ActionKey } from '../../cache/storage/action-cache.ts';
import { Code, hasCode } from '../../lib/errors.ts';
import type { Action, ExecuteResponse } from '../../protocol/proto/reapi.ts';
import { parseDigestText } from '../../protocol/resource-name.ts';
import type { TreeLimits } from '../../protocol/tree.ts';
import { ActionReader } from '../explain/action-reader.ts';
import type { ActionDifference, ActionRef } from '../explain/views.ts';
import { hasWholeTree, isRepeatable, isWorkerSuccess } from './repeatable.ts';
import { ResultDiffer } from './result-diff.ts';
import type { AuditOutcome } from './tables.ts';

/** An instance's cache and workers, as the audit uses them. Lookups in this action cache are not counted as hits. */
export interface AuditedInstance extends InstanceCache {
  /**
   * Runs an action on an idle worker, and leaves the action cache as it is. It returns `busy` if other work needs the
   * workers, either at the start or later, and `no-worker` if none could run the action.
   */
  rerun(
    request: { key: ActionKey; action: Action; target: string; mnemonic: string },
    signal: AbortSignal,
  ): Promise<ExecuteResponse | 'busy' | 'no-worker'>;
}

export interface AuditResult {
  readonly outcome: AuditOutcome;
  readonly differences: readonly ActionDifference[];
}

interface AuditOptions {
  readonly limits: TreeLimits;
  readonly signal: AbortSignal;
}

export const POSTPONED: AuditResult = { outcome: 'postponed', differences: [] };
const SKIPPED: AuditResult = { outcome: 'skipped', differences: [] };
/** These exit codes mean SIGKILL, which says more about the worker's memory than about the action. */
const KILLED_EXIT_CODES = [137, -9];

/** Runs a cached action again if that is safe, and compares the new result with the cached one. */
export async function auditAction(
  instance: AuditedInstance,
  ref: ActionRef,
  options: AuditOptions,
): Promise<AuditResult> {
  try {
    return await rerunAndCompare(instance, ref, options);
  } catch (error) {
    // A blob has been evicted meanwhile, or the server's rules and limits no longer allow the action.
    if (hasCode(error, Code.NOT_FOUND, Code.FAILED_PRECONDITION, Code.INVALID_ARGUMENT)) return SKIPPED;
    throw error;
  }
}

async function rerunAndCompare(
  { blobs, actionCache, rerun }: AuditedInstance,
  ref: ActionRef,
  { limits, signal }: AuditOptions,
): Promise<AuditResult> {
  const key = { instance: ref.instance, digest: parseDigestText(ref.action, 'action'), scope: undefined };
  const source = { blobs, limits, signal };
  const definition = await new ActionReader(() => blobs, signal).readDefinition(ref);
  if (!definition || !isRepeatable(definition)) return SKIPPED;
  const cached = await actionCache.get(key, signal);
  if (!cached || !isWorkerSuccess(cached) || !(await hasWholeTree(definition.inputRoot, source))) return SKIPPED;

  const response = await rerun({ key, action: definition.action, target: ref.target, mnemonic: ref.mnemonic }, signal);
  if (response === 'no-worker') return { outcome: 'no-worker', differences: [] };
  if (response === 'busy' || response.status?.code === Code.CANCELLED) return POSTPONED;
  const { status, result } = response;
  if (status?.code || !result || KILLED_EXIT_CODES.includes(result.exitCode)) return SKIPPED;
  const differences = await new ResultDiffer(source, key.digest.fn).diff(cached.message, result);
  return { outcome: differences.length > 0 ? 'differs' : 'same', differences };
}
