import { useQuery } from '@tanstack/react-query';
import { type ReactNode, useState } from 'react';
import { type BazelServer, type BazelUser, formatBazelrc } from '../../src/builds/bazelrc/lines.ts';
import { fetchApiJson } from './api.ts';
import { Select, Snippet } from './components/controls.tsx';

const VERSIONS = [
  ['recent', '7 or later'],
  ['any', '4 or later'],
] as const;

/** Returns what the server offers to Bazel, with the addresses at which this browser reached it. */
export function useBazelServer(): BazelServer | undefined {
  const { data } = useQuery({
    queryKey: ['bazel'],
    queryFn: () => fetchApiJson<BazelServer>('/bazel'),
    staleTime: 60_000,
  });
  return data && { ...data, grpcUrl: data.grpcUrl.replace('{host}', location.hostname), webUrl: location.origin };
}

/** Shows the lines that connect Bazel to this server, for a role and a credential, with a choice of Bazel's version. */
export function BazelLines({ role, credential }: Pick<BazelUser, 'role' | 'credential'>): ReactNode {
  const server = useBazelServer();
  const [bazel, setBazel] = useState<BazelUser['bazel']>();
  if (!server) return null;
  const shown = bazel ?? (server.isBehindProxy ? 'recent' : 'any');
  return (
    <div className="stack tight">
      {credential.kind !== 'helper' && (
        <div>
          <Select
            label="Bazel"
            value={shown}
            options={VERSIONS}
            onChange={(value) => setBazel(value as BazelUser['bazel'])}
          />
        </div>
      )}
      <Snippet>{formatBazelrc(server, { role, credential, bazel: shown }).join('\n')}</Snippet>
    </div>
  );
}
