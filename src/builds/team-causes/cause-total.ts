import type { MissCauseKind } from '../explain/views.ts';
import type { StoredCost } from './costs.ts';
import { CAUSE_KINDS, getCauseHint } from './kinds.ts';
import type { BuildCausesRow } from './migration.ts';
import type { AffectedBuild, AffectedUser, TeamCause } from './views.ts';

const MAX_USERS = 10;
const MAX_BUILDS = 5;

/** Adds up what one cause cost each build. The builds must be added newest first. */
export class CauseTotal {
  readonly #kind: MissCauseKind;
  readonly #name: string;
  readonly #sums = { durationMs: 0, uncertainMs: 0, actions: 0, shared: 0, builds: 0, uncertainBuilds: 0 };
  readonly #users = new Map<string, AffectedUser>();
  #costliestBuilds: AffectedBuild[] = [];
  #firstSeenAt = 0;
  #lastSeenAt = 0;

  constructor(kind: MissCauseKind, name: string) {
    this.#kind = kind;
    this.#name = name;
  }

  add(build: BuildCausesRow, [, , durationMs, actions, shared, isCertain, target]: StoredCost): void {
    const { build: id, author: user, branch, at: startedAt } = build;
    const sums = this.#sums;
    if (sums.builds === 0) this.#lastSeenAt = startedAt;
    this.#firstSeenAt = startedAt;
    sums.durationMs += durationMs;
    sums.actions += actions;
    sums.shared += shared;
    sums.builds++;
    if (!isCertain) {
      sums.uncertainMs += durationMs;
      sums.uncertainBuilds++;
    }
    const before = this.#users.get(user) ?? { durationMs: 0, builds: 0 };
    this.#users.set(user, { user, durationMs: before.durationMs + durationMs, builds: before.builds + 1 });
    if (durationMs > (this.#costliestBuilds[MAX_BUILDS - 1]?.durationMs ?? -1)) {
      const added = { id, user, branch, startedAt, durationMs, actions, target };
      this.#costliestBuilds = takeCostliest([...this.#costliestBuilds, added], MAX_BUILDS);
    }
  }

  finish(): TeamCause {
    return {
      kind: this.#kind,
      name: this.#name,
      isAvoidable: CAUSE_KINDS[this.#kind].isAvoidable,
      hint: getCauseHint(this.#kind, this.#name),
      ...this.#sums,
      firstSeenAt: this.#firstSeenAt,
      lastSeenAt: this.#lastSeenAt,
      userCount: this.#users.size,
      users: takeCostliest([...this.#users.values()], MAX_USERS),
      costliestBuilds: this.#costliestBuilds,
    };
  }
}

function takeCostliest<T extends { durationMs: number }>(items: T[], count: number): T[] {
  return items.sort((a, b) => b.durationMs - a.durationMs).slice(0, count);
}
