/* The responses of the routes behind the admin pages. Times are milliseconds since the Unix epoch. */

export type KeyState = 'active' | 'expired' | 'revoked';

export interface KeyView {
  readonly id: string;
  readonly name: string;
  readonly role: string;
  readonly scope: string;
  readonly state: KeyState;
  readonly createdAt: number;
  /** It is empty for a key from a release that did not record its maker. */
  readonly createdBy: string;
  /** The state of the key that created this one, if a key did. */
  readonly makerState?: KeyState;
  readonly expiresAt?: number;
  readonly revokedAt?: number;
  readonly lastUsedAt?: number;
}

export interface KeyPage {
  readonly rows: KeyView[];
  /** The number of matching keys on all pages. */
  readonly total: number;
  readonly next?: string;
}

export interface CreatedKeyView {
  readonly key: KeyView;
  readonly secret: string;
}
