/* The responses of the routes behind `kiln login`. Older and newer commands read them, so fields may only be added. */

export interface StartedLoginView {
  /** The path and query of the page on which to approve the login. */
  readonly path: string;
  readonly code: string;
  /** How long the request can be approved. */
  readonly lifetimeMs: number;
}

export interface LoginRequestView {
  readonly code: string;
  /** The name that the command gave for its machine. Nothing verifies it. */
  readonly machine: string;
  /** The address that the request came from. */
  readonly address: string;
  /** Whether the browser has that address too. */
  readonly isSameAddress: boolean;
  readonly state: 'pending' | 'approved' | 'denied' | 'expired';
}

export interface ApprovedLoginView {
  readonly state: 'approved';
  readonly secret: string;
  readonly caller: string;
  readonly role: string;
  readonly scope: string;
  /** When the session ends at the latest, in milliseconds since the Unix epoch. */
  readonly expiresAt: number;
}

export type PolledLoginView = { readonly state: 'pending' } | { readonly state: 'denied' } | ApprovedLoginView;

export interface AccessTokenView {
  readonly token: string;
  readonly lifetimeMs: number;
}
