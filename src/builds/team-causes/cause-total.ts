import type { MissCauseKind } from '../explain/views.ts';
import { parseCosts } from './costs.ts';
import { CAUSE_KINDS, getCauseHint } from './kinds.ts';
import type { BuildCausesRow } from './migration.ts';
import type { AffectedBuild, TeamCause } from './views.ts';

interface BuildCost {
  readonly durationMs: number;
  readonly actions: number;
  readonly shared: number;
  readonly isCertain: boolean;
}

const MAX_USERS = 10;
const MAX_BUILDS = 5;

/** Adds up what one cause cost each build. The builds must be added newest first. */
export class CauseTotal {
  readonly #kind: MissCauseKind;
  readonly #name: string;
  readonly #sums = { durationMs: 0, uncertainMs: 0, actions: 0, shared: 0, builds: 0, uncertainBuilds: 0 };
  readonly #users = new Map<string, { user: string; durationMs: number; builds: number }>();
  #costliestBuilds: { build: BuildCausesRow; durationMs: number; actions: number }[] = [];
  #firstSeenAt = 0;
  #lastSeenAt = 0;

  constructor(kind: MissCauseKind, name: string) {
    this.#kind = kind;
    this.#name = name;
  }

  add(build: BuildCausesRow, { durationMs, actions, shared, isCertain }: BuildCost): void {
    const { author: user, at: startedAt } = build;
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
    const affected = this.#users.get(user);
    if (affected) {
      affected.durationMs += durationMs;
      affected.builds++;
    } else this.#users.set(user, { user, durationMs, builds: 1 });
    if (durationMs > (this.#costliestBuilds[MAX_BUILDS - 1]?.durationMs ?? -1)) {
      this.#costliestBuilds = takeCostliest([...this.#costliestBuilds, { build, durationMs, actions }], MAX_BUILDS);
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
      costliestBuilds: this.#costliestBuilds.map(({ build, ...cost }) => ({ ...this.#describeBuild(build), ...cost })),
    };
  }

  #describeBuild(build: BuildCausesRow): Omit<AffectedBuild, 'durationMs' | 'actions'> {
    const [, , , , , , target = ''] =
      parseCosts(build).find(([kind, name]) => kind === this.#kind && name === this.#name) ?? [];
    return { id: build.build, user: build.author, branch: build.branch, startedAt: build.at, target };
  }
}

function takeCostliest<T extends { durationMs: number }>(items: T[], count: number): T[] {
  return items.sort((a, b) => b.durationMs - a.durationMs).slice(0, count);
}
