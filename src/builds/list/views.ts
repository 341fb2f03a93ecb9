/* The JSON that the HTTP API returns for the list of builds. */

import type { BuildView, ResultPage } from '../views.ts';

/** An exact term that may be what a plain word of the search meant. `value` is that word. */
export interface SuggestedTerm {
  readonly name: 'branch' | 'user';
  readonly value: string;
}

export interface BuildListPage extends ResultPage<BuildView> {
  /** Sentences about parts of the search that may not have been read as they were meant. */
  readonly notes?: string[];
  readonly suggestions?: SuggestedTerm[];
}
