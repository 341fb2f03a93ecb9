import type { ReactNode } from 'react';
import { useBazelServer } from '../bazel-lines.tsx';
import { Snippet } from '../components/controls.tsx';
import { Card } from '../components/layout.tsx';
import { formatShellCommand } from '../format.ts';
import type { BuildDetail } from '../views.ts';
import { useRunOptions } from './use-run.ts';

/** This script changes nothing, so the command is safe to paste whatever the run's own steps did. */
const EXAMPLE_SCRIPT = 'pwd; ls -A';

/** Offers the command that resumes the snapshot that a CI run saved, or says why the user cannot. */
export function ResumeCard({ build }: { build: BuildDetail }): ReactNode {
  const resume = useRunOptions(build)?.resume;
  const address = useBazelServer()?.grpcUrl ?? '';
  if (!resume) return null;
  return (
    <Card title="Resume its snapshot">
      {'refusal' in resume ? (
        <p className="padded muted">{resume.refusal}</p>
      ) : (
        <div className="padded stack tight">
          <p>
            This command starts a new run in the workspace as this run left it, if the cache still has the snapshot. Put
            your own commands after <code>--script</code>. They do not change the snapshot.
          </p>
          <Snippet>
            {formatShellCommand(['kiln', 'remote', `--remote=${address}`, ...resume.flags, '--script', EXAMPLE_SCRIPT])}
          </Snippet>
        </div>
      )}
    </Card>
  );
}
