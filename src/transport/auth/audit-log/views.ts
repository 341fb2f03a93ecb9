/* The audit log as the API and the web UI see it. */

/** `unknown` means that the action is still in progress, or that its server stopped before it could record the end. */
export type AuditLogOutcome = 'ok' | 'failed' | 'denied' | 'unknown';

/** How an action reached Kiln. `command` is a `kiln` command that opened the database itself. */
export type AuditLogChannel = 'grpc' | 'http' | 'command' | 'github';

export interface AuditLogEntry {
  readonly id: number;
  /** When the action began, in milliseconds since the Unix epoch. */
  readonly at: number;
  /** Who acted, such as `key:NAME`. A command has `local:USER`, and a caller with no credential has its address. */
  readonly actor: string;
  /** The actor's role at the time. It is empty for an actor that has no role in Kiln. */
  readonly role: string;
  /** The address that the request came from, or the machine that a command ran on. */
  readonly address: string;
  readonly via: AuditLogChannel;
  /** What was done, such as `key.create`. */
  readonly action: string;
  /** What it was done to, such as a key's name. */
  readonly target: string;
  readonly detail: string;
  readonly outcome: AuditLogOutcome;
  /** Why the action failed or was denied. */
  readonly error: string;
}

export interface AuditLogPage {
  /** The newest entry is the first. */
  readonly rows: AuditLogEntry[];
  /** The cursor to pass as `after` for the next page. The last page has none. */
  readonly next?: string;
}

export interface AuditLogPageView extends AuditLogPage {
  /** The name of each action, with the words that describe it. */
  readonly actions: Readonly<Record<string, string>>;
  readonly retentionMs: number;
  readonly maxEntries: number;
}
