/* What a workflow file says, and which of its actions an occasion calls for. */

/** The first that a commit has is its workflow file. */
export const FILE_NAMES = ['kiln.yaml', 'buildbuddy.yaml'] as const;

export const USUAL_TYPES = ['opened', 'synchronize', 'reopened', 'edited'] as const;
export const PULL_REQUEST_TYPES = [...USUAL_TYPES, 'ready_for_review', 'auto_merge_enabled', 'approved'] as const;
export type PullRequestType = (typeof PULL_REQUEST_TYPES)[number];

type Patterns = readonly string[];

export interface Triggers {
  readonly push?: { readonly branches: Patterns; readonly tags: Patterns };
  readonly pullRequest?: {
    /** Of its base. */
    readonly branches: Patterns;
    readonly types: readonly PullRequestType[];
    readonly mergeWithBase: boolean;
    readonly mergeWithBaseInterval: number;
  };
  readonly schedule?: { readonly crons: readonly string[] };
}

export interface Action {
  readonly name: string;
  readonly triggers: Triggers;
  readonly steps: readonly string[];
  readonly env: Readonly<Record<string, string>>;
  /** All that the file says of the runner, as platform properties. */
  readonly platform: Readonly<Record<string, string>>;
  /** A name such as `ubuntu-22.04`, which a repository's settings may give an image. */
  readonly imageName?: string;
  readonly timeoutMs?: number;
  readonly fetchDepth?: number;
  readonly cleanExclude?: Patterns;
  readonly folder?: string;
  readonly priority?: number;
  /** The branches on which a newer run leaves an older one alone. Without it, the default branch. */
  readonly concurrentOn?: Patterns;
}

export type Occasion =
  | { readonly kind: 'push'; readonly branch: string }
  | { readonly kind: 'tag'; readonly tag: string }
  | { readonly kind: 'pull-request'; readonly base: string; readonly types: readonly PullRequestType[] }
  | { readonly kind: 'schedule'; readonly crons: readonly string[] };

export function isCalledFor({ triggers: { push, pullRequest, schedule } }: Action, occasion: Occasion): boolean {
  switch (occasion.kind) {
    case 'push':
      return matches(push?.branches ?? [], occasion.branch);
    case 'tag':
      return matches(push?.tags ?? [], occasion.tag);
    case 'pull-request':
      return (
        matches(pullRequest?.branches ?? [], occasion.base) &&
        occasion.types.some((type) => pullRequest?.types.includes(type))
      );
    case 'schedule':
      return occasion.crons.some((cron) => schedule?.crons.includes(cron));
  }
}

/** The last pattern that fits decides, against if it starts with `!`. Its first `*` stands for anything. */
export function matches(patterns: Patterns, name: string): boolean {
  const fits = (pattern: string): boolean => {
    const [start = '', end] = pattern.replace(/^!/, '').split(/\*(.*)/s);
    return end === undefined ? name === start : name.startsWith(start) && name.slice(start.length).endsWith(end);
  };
  return patterns.findLast(fits)?.startsWith('!') === false;
}

/** For a repository that has no file, and asks for this. */
export function defaultActions(defaultBranch: string): Action[] {
  const triggers = {
    push: { branches: [defaultBranch], tags: [] },
    pullRequest: { branches: ['*'], types: USUAL_TYPES, mergeWithBase: true, mergeWithBaseInterval: 0 },
  };
  return [{ name: 'Test all targets', triggers, steps: ['bazel test //...'], env: {}, platform: {} }];
}
