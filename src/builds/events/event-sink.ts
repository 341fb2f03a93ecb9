import type * as bazel from '../../protocol/proto/bazel-events.ts';
import type { ItemKind } from '../items.ts';
import type { TargetChanges } from '../targets.ts';
import type { FileRef } from '../views.ts';

/** The parts of `BuildEventReducer` that the handlers of tests' and failures' events change. */
export interface EventSink {
  readonly targets: TargetChanges;
  addItem(kind: ItemKind, owner: string, name: string, value: unknown): void;
  collectFileRefs(files: readonly bazel.File[], owner: string): FileRef[];
}
