import type { DedicatedClassName } from '../admission/allowances.ts';
import type { AccessRule } from '../admission/request-context.ts';
import type { HttpExchange } from './exchange.ts';

export interface FallbackPage {
  readonly status: number;
  readonly headers: Readonly<Record<string, string>>;
  readonly html: string;
}

/** An HTTP endpoint, with its access rule and its handler. */
export interface HttpRoute {
  readonly method: 'GET' | 'HEAD' | 'PUT' | 'POST' | 'DELETE';
  /** The path may end in `*` or contain one `:id`. The text that either one matches is the `pathParam`. */
  readonly path: string;
  /** Returns the access rule for a request. If it returns undefined, the request is denied to everyone. */
  readonly getRule: (pathParam: string) => AccessRule | undefined;
  /** The route's own traffic class. Without one, a request is in the class of its caller. */
  readonly trafficClass?: DedicatedClassName;
  /**
   * A route with the rule `probe` is open to every connection, unless it has a guard. It then needs a client certificate
   * and a known Host as other routes do. With `same-origin`, it also refuses a request from another site.
   */
  readonly guard?: 'same-origin' | 'any-origin';
  /** Returns the instance to authorize the request against, if the path names one. */
  readonly getInstance?: (pathParam: string) => string;
  /** Finds a browser's credential in the Cookie header. Only the web UI's routes accept cookies. */
  readonly findCookieCredential?: (cookies: string) => string | undefined;
  /**
   * Returns the page for a browser that asks for a `path` which no route matches. Without one, the browser gets the plain
   * text that other clients get. The page must hold no data, because the request is not authenticated.
   */
  readonly findFallbackPage?: (path: string) => FallbackPage | undefined;
  /** The part of a `defineApiRoute` route's `handle` that computes the response, for code that wraps the route. */
  readonly produceJson?: (exchange: HttpExchange) => Promise<unknown>;
  /** Responds through `exchange`, or throws a `KilnError`. */
  handle(exchange: HttpExchange): Promise<void>;
}
