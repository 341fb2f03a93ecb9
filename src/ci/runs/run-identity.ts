import type { RunRow } from '../../builds/tables.ts';
import type { Identity } from '../../transport/auth/identity.ts';
import type { EffectiveRole } from '../../transport/auth/roles.ts';
import type { RunInitiator } from './initiators.ts';

/**
 * A replica of a release that knows no cache scopes reads `role` and ignores `scope`. So a scoped run is stored with the
 * role `fork`, which can neither write a result nor have one cached, and its real role is in `roleInScope`.
 */
type StoredIdentity = Identity & { readonly roleInScope?: EffectiveRole };

/** Returns the identity that a run acts as, for the column `kiln_runs.identity`. */
export function encodeRunIdentity({ identity, role, writesToScope }: RunInitiator, instance: string): string {
  const stored: StoredIdentity = { ...identity, role, instance };
  if (!identity.scope) return JSON.stringify(stored);
  const roleInScope = role === 'fork' ? 'scoped-fork' : writesToScope ? 'write' : 'execute';
  return JSON.stringify({ ...stored, role: 'fork', roleInScope } satisfies StoredIdentity);
}

export function decodeRunIdentity(run: Pick<RunRow, 'identity'>): Identity {
  const { roleInScope, ...identity }: StoredIdentity = JSON.parse(run.identity);
  return { ...identity, role: roleInScope ?? identity.role };
}
