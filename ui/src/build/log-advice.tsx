import type { ReactNode } from 'react';
import { Snippet } from '../components/controls.tsx';
import { Callout } from '../components/layout.tsx';
import { adviseExecutionLog } from '../explanation-text.ts';
import type { BuildDetail, Explanation } from '../views.ts';

/** Says how to give the server Bazel's execution log, if some of a build's causes are unknown for lack of it. */
export function ExecutionLogAdvice({
  build,
  explanation,
}: {
  build: BuildDetail;
  explanation: Explanation;
}): ReactNode {
  if (explanation.executionLog !== 'needed') return null;
  const { tool, options = [] } = build.facts;
  if (options.some((option) => /^--(?:experimental_)?execution_log_compact_file=./.test(option))) {
    return (
      <Callout>
        {build.state === 'running'
          ? 'Bazel uploads its execution log when the build ends. More of the causes may be known then.'
          : 'This build wrote an execution log, but has not uploaded it to this cache, so some causes cannot be known.'}
      </Callout>
    );
  }
  const { advice, bazelrc } = adviseExecutionLog(tool);
  return (
    <Callout>
      <div className="stack tight">
        {advice}
        {bazelrc && <Snippet>{bazelrc}</Snippet>}
      </div>
    </Callout>
  );
}
