import type { BazelServer } from '../../builds/bazelrc/lines.ts';
import type { Builds } from '../../builds/builds.ts';
import type { Purges } from '../../builds/purges/purges.ts';
import type { InstanceCache } from '../../cache/services/cache.ts';
import type { LogStreams } from '../../execution/logstream/log-streams.ts';
import type { SchedulerDeps } from '../../execution/scheduler/deps.ts';
import type { CancellationObserver } from '../../execution/scheduler/operations-service.ts';
import type { RequestContext } from '../../transport/admission/request-context.ts';
import type { ApiKeys } from '../../transport/auth/api-keys.ts';
import type { AuditLog } from '../../transport/auth/audit-log/audit-log.ts';
import type { OidcProvider } from '../../transport/auth/oidc/provider.ts';
import type { Sessions } from '../../transport/auth/sessions/sessions.ts';
import type { LoginRequests } from './login/login-requests.ts';
import type { SignInCookies } from './sign-in/cookies.ts';
import type { StoreView } from './views.ts';

/** One instance's stores and scheduler, for the web UI to read. An instance may lack any of them. */
export interface InstanceComponents extends Partial<InstanceCache> {
  readonly scheduler?: SchedulerDeps;
  readonly logs?: LogStreams;
}

/** What the routes for signing in need. A server that takes no credentials has only `cookies`. */
export interface SignInDeps {
  readonly cookies: SignInCookies;
  readonly sessions?: Sessions;
  readonly loginRequests?: LoginRequests;
  /** The OpenID Connect provider at which users sign in. */
  readonly provider?: OidcProvider;
  /** Whether a user can sign in with an API key or a token of their own. */
  readonly takesKeys?: boolean;
  readonly signInKeys?: ApiKeys;
  /** The config's `public-url`, to which the provider sends users back. */
  readonly publicUrl?: string;
}

/** What the web UI's routes need from the rest of the server. */
export interface WebDeps extends SignInDeps {
  readonly builds: Builds;
  readonly auditLog: AuditLog;
  /** The rules that stop the cache from serving some results. */
  readonly purges: Purges;
  readonly getInstance: (instance: string) => InstanceComponents;
  /** One scheduler for each worker pool. */
  readonly schedulers: readonly SchedulerDeps[];
  /** Records who cancels an operation, if it is a CI run's. */
  readonly onCancel: CancellationObserver;
  /** The percentage of actions that the determinism audit samples, or 0 if it is off. */
  readonly auditPercent: number;
  /** Returns the current usage of each store. */
  readonly stores: () => Promise<StoreView[]>;
  /** The `cache-retention` limit: how long an entry should stay in the cache after its last use. */
  readonly cacheRetentionMs: number;
  /** How long a token that the credential helper fetches is valid. */
  readonly accessTokenLifetimeMs: number;
  /** Returns the .bazelrc lines that connect Bazel to this server. */
  readonly bazelrc: () => string[];
  /** Describes what the server offers to the Bazel of a request's caller. */
  readonly describeForBazel: (context: RequestContext) => BazelServer;
}
