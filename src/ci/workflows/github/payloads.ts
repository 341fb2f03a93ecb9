import { z } from 'zod';
import { invalidArgument } from '../../../lib/errors.ts';
import { DEFAULT_PULL_REQUEST_TYPES, PULL_REQUEST_TYPES, type PullRequestType } from '../file/actions.ts';
import { createPushTrigger, type WorkflowTrigger } from '../triggers.ts';

/*
 * Validates the fields that Kiln reads from GitHub's webhooks and API responses, and turns them into triggers, which
 * are the events that may start CI runs.
 */

// `\P{Cc}` matches any character other than a control character.
const nameSchema = z.string().regex(/^\P{Cc}{1,1024}$/u, 'expected one line of text, of at most 1024 characters');
const commitSchema = z.string().regex(/^[0-9a-f]{40}$/, 'expected 40 hexadecimal digits');
const userSchema = z.object({ login: nameSchema }).nullish();
/** The head or the base of a pull request. `repo` is null if the fork has been deleted. */
const pullBranchSchema = z.object({
  ref: nameSchema,
  sha: commitSchema,
  repo: z.object({ id: z.number() }).nullable(),
});

const pullSchema = z.object({
  number: z.int().positive(),
  state: z.string(),
  draft: z.boolean().optional(),
  auto_merge: z.unknown().optional().transform(Boolean),
  created_at: z.string(),
  updated_at: z.string(),
  user: userSchema,
  head: pullBranchSchema,
  base: pullBranchSchema,
});
/** Octokit gives a bigint for an id that a number cannot hold. */
const idSchema = z.union([z.number(), z.bigint()]).transform(String);
const issueEventSchema = z.object({ id: idSchema, event: z.string(), created_at: z.string(), actor: userSchema });
const reviewSchema = z.object({
  id: idSchema,
  state: z.string(),
  submitted_at: z.string().nullish(),
  commit_id: z.string().nullable(),
  user: userSchema,
});
const deliverySchema = z.object({ repository: z.object({ default_branch: nameSchema }), sender: userSchema });

const EVENT_SCHEMAS = {
  push: deliverySchema.extend({ ref: nameSchema, after: commitSchema, deleted: z.boolean() }),
  pull_request: deliverySchema.extend({
    action: z.string(),
    pull_request: pullSchema,
    changes: z.object({ base: z.unknown().optional() }).optional(),
  }),
  pull_request_review: deliverySchema.extend({ action: z.string(), pull_request: pullSchema, review: reviewSchema }),
};

export type PullPayload = z.infer<typeof pullSchema>;
export type ReviewPayload = z.infer<typeof reviewSchema>;

interface WebhookDelivery {
  readonly trigger?: WorkflowTrigger;
  readonly defaultBranch: string;
  /** Whether a branch or a tag was deleted. */
  readonly deletesRef?: boolean;
  /** The number of a pull request that was closed or merged. */
  readonly closedPull?: number;
}

/** Parses a webhook. Returns undefined for an event type that Kiln ignores, and no `trigger` if nothing is to run. */
export function parseWebhookDelivery(event: string, payload: unknown): WebhookDelivery | undefined {
  if (event === 'push') {
    const { ref, after, deleted, sender, repository } = parsePayload(EVENT_SCHEMAS.push, payload);
    return {
      trigger: deleted ? undefined : createPushTrigger(ref, after, sender?.login),
      deletesRef: deleted,
      defaultBranch: repository.default_branch,
    };
  }
  if (event === 'pull_request') {
    const { action, pull_request, changes, sender, repository } = parsePayload(EVENT_SCHEMAS.pull_request, payload);
    // An approval counts only if it comes from a review event. An edit counts only if it changes the base branch.
    const type = PULL_REQUEST_TYPES.find((type) => type === action && type !== 'approved');
    const triggersRuns = type && pull_request.state === 'open' && (type !== 'edited' || changes?.base);
    return {
      trigger: triggersRuns ? createPullTrigger(pull_request, [type], sender?.login) : undefined,
      closedPull: action === 'closed' ? pull_request.number : undefined,
      defaultBranch: repository.default_branch,
    };
  }
  if (event !== 'pull_request_review') return undefined;
  const { action, pull_request, review, repository } = parsePayload(EVENT_SCHEMAS.pull_request_review, payload);
  return {
    trigger: action === 'submitted' ? createReviewTrigger(pull_request, review) : undefined,
    defaultBranch: repository.default_branch,
  };
}

export const parsePulls = (payload: unknown): PullPayload[] => parsePayload(z.array(pullSchema), payload);
export const parseReviews = (payload: unknown): ReviewPayload[] => parsePayload(z.array(reviewSchema), payload);
export const parseIssueEvents = (payload: unknown): z.infer<typeof issueEventSchema>[] =>
  parsePayload(z.array(issueEventSchema), payload);

export function createPullTrigger(
  { number, head, base, ...rest }: PullPayload,
  types: readonly PullRequestType[],
  actor?: string,
): WorkflowTrigger {
  const isFork = !head.repo || head.repo.id !== base.repo?.id;
  const pull = { number, base: base.ref, isFork, types, typesSoFar: getTypesSoFar(rest) };
  return { kind: 'pull-request', commit: head.sha, branch: head.ref, actor, pull };
}

/** Returns a trigger for an approving review, but only if the reviewed commit is still the pull request's head. */
export function createReviewTrigger(
  pull: PullPayload,
  { state, commit_id, user }: ReviewPayload,
): WorkflowTrigger | undefined {
  const triggersRuns = state.toLowerCase() === 'approved' && commit_id === pull.head.sha && pull.state === 'open';
  return triggersRuns && user ? createPullTrigger(pull, ['approved'], user.login) : undefined;
}

/**
 * Returns the event types that a pull request in this state is treated as having gone through. The approval of a
 * fork's commit replays them, and polling compares them to detect a change.
 */
export function getTypesSoFar({ draft, auto_merge }: Pick<PullPayload, 'draft' | 'auto_merge'>): PullRequestType[] {
  return [
    ...DEFAULT_PULL_REQUEST_TYPES,
    ...(draft ? [] : ['ready_for_review' as const]),
    ...(auto_merge ? ['auto_merge_enabled' as const] : []),
  ];
}

function parsePayload<T>(schema: z.ZodType<T>, payload: unknown): T {
  const { data, error } = schema.safeParse(payload);
  if (!error) return data;
  throw invalidArgument(
    error.issues[0]?.path.join('.') || 'the payload',
    error.issues[0]?.message ?? "does not match GitHub's format",
  );
}
