/* The JSON of the routes that page through a log and search it. */

/** An index into xterm's palette of 256 colours, or `#rrggbb`. */
export type TerminalColour = number | string;

export interface TextStyle {
  readonly colour?: TerminalColour;
  readonly background?: TerminalColour;
  readonly isBold?: boolean;
  readonly isDim?: boolean;
  readonly isItalic?: boolean;
  readonly isUnderlined?: boolean;
  readonly isReversed?: boolean;
  readonly isStruck?: boolean;
}

export interface LogSpan {
  readonly text: string;
  readonly style?: TextStyle;
  /** This is set if the text is part of a match of the search. The `current` match is the one that was asked for. */
  readonly match?: 'current' | 'other';
}

/** A line of a log or, if the line is very long, a part of it. */
export interface LogRow {
  /** The line's number, from 1. */
  readonly line: number;
  /** True if the row continues the line of the row before it. */
  readonly isContinued?: boolean;
  /** True if rows before this one are left out, because they are not near a match. */
  readonly followsGap?: boolean;
  readonly spans: readonly LogSpan[];
}

/** Some consecutive rows of a log's list of rows. With `context`, that list has only the rows near a match. */
export interface LogPage {
  readonly rows: readonly LogRow[];
  /** The index in the list of the first of `rows`. */
  readonly first: number;
  /** The index in the list of the row that was asked for. The page is centred on it. */
  readonly focus: number;
  /** The length of the list. */
  readonly total: number;
  /** The number of lines in the log. */
  readonly lines: number;
  /** The first line that looks like an error. */
  readonly errorLine?: number;
  /** The number of matches in the whole log, if there was a search. */
  readonly matches?: number;
  /** How many of those, from the first, can be visited or listed. */
  readonly reachableMatches?: number;
  /** If the log is larger than the limit `log-size`, this is how many of its bytes were read. */
  readonly cutAt?: number;
}

/** Where a page is: at an index in the list, a line's number, the current match, the first error, or the end. */
export type LogPlace = { readonly row: number } | { readonly line: number } | { readonly at: LogLandmark };
export type LogLandmark = 'match' | 'error' | 'end';

export interface LogQuery {
  readonly position: LogPlace;
  /** Text to find, ignoring case. */
  readonly search: string;
  /** The index of the current match, from 0. */
  readonly match: number;
  /** If set, the list has only the rows with a match, and this many rows on each side of them. */
  readonly context: number | undefined;
}
