import { ScopeAllowances } from '../../../cache/services/scope-allowances.ts';
import { ScopedActionCache } from '../../../cache/services/scoped-action-cache.ts';
import type { ActionCache } from '../../../cache/storage/action-cache.ts';
import type { ComponentRegistry } from './registry.ts';

/** Returns the one count, for all instances, of what each cache scope has stored. */
export function openScopeAllowances(registry: ComponentRegistry): Promise<ScopeAllowances> {
  const { limits, clock, telemetry } = registry.context;
  return registry.getOrCreate(
    registry.context,
    'scope allowances',
    async () => new ScopeAllowances(limits.scopeBytes, clock, telemetry),
  );
}

/** Adds cache scopes to an action cache. Every action cache that serves callers needs this as its outermost layer. */
export async function addScopes(registry: ComponentRegistry, cache: ActionCache): Promise<ActionCache> {
  const allowances = await openScopeAllowances(registry);
  return new ScopedActionCache(cache, { allowances, clock: registry.context.clock });
}
