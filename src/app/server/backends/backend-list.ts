import type {
  BackendCheck,
  BackendFault,
  BackendId,
  BackendNeeds,
  CheckedBackend,
} from '../../../lib/health/backend-check.ts';
import type { BackendRequirement } from '../../../lib/health/backend-monitor.ts';

/** One way in which a config uses a backend. */
export interface BackendUse {
  readonly backend: BackendId;
  /** The part of the config, as messages name it. */
  readonly user: string;
  readonly needs: BackendNeeds;
  /** The uses of a backend that have the same key are checked together, for all that any of them needs. */
  readonly key: unknown;
  readonly open: (needs: BackendNeeds) => Promise<BackendCheck>;
}

/** Gathers the uses of each backend into one check. */
export class BackendList {
  readonly #uses = new Map<string, BackendUse[]>();

  /** Records a use, and returns the requirement that its backend be usable. */
  add(use: BackendUse): BackendRequirement {
    const { name } = use.backend;
    this.#uses.set(name, [...(this.#uses.get(name) ?? []), use]);
    return (isUsable) => isUsable(name);
  }

  list(): CheckedBackend[] {
    return [...this.#uses.values()].map(combineUses);
  }
}

function combineUses(uses: readonly BackendUse[]): CheckedBackend {
  const openers = [...new Set(uses.map(({ key }) => key))].map((key) => {
    const same = uses.filter((use) => use.key === key);
    const needs = { writes: same.some((use) => use.needs.writes), deletes: same.some((use) => use.needs.deletes) };
    let opened: BackendCheck | undefined;
    return async () => (opened ??= await (same[0] as BackendUse).open(needs));
  });
  return {
    ...(uses[0] as BackendUse).backend,
    users: [...new Set(uses.map(({ user }) => user))],
    async ping(signal) {
      for (const open of openers) await (await open()).ping(signal);
    },
    async check(signal) {
      const warnings: BackendFault[] = [];
      for (const open of openers) warnings.push(...(await (await open()).check(signal)));
      return warnings;
    },
  };
}
