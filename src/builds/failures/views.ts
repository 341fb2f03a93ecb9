/* The JSON that the HTTP API returns about a build's errors. */

import type { BuildProblem, ResultPage } from '../views.ts';

export interface BuildErrorsPage extends ResultPage<BuildProblem> {
  /** The number of `rows` on all pages. */
  readonly total: number;
  /** The message that the build ended with, without what one of the rows repeats. Only the first page has it. */
  readonly summary?: string;
  /** Errors that Bazel printed and put in no event, such as a syntax error. Only the first page has them. */
  readonly logged?: LoggedErrors;
}

export interface LoggedErrors {
  readonly messages: string[];
  /** The number of further such errors that were found. The log may have more. */
  readonly omitted: number;
}
