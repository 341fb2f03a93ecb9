import type { ReactNode } from 'react';
import { useApi } from '../api.ts';
import { formatBuildTitle } from '../builds/describe.ts';
import { Select, type SelectOptions } from '../components/controls.tsx';
import { shortenBuildId } from '../explanation-text.ts';
import { capitalize, formatDateTime } from '../format.ts';
import type { BuildView, ResultPage } from '../views.ts';

interface ComparisonPickerProps {
  build: string;
  against: string;
  onChange: (id: string) => void;
}

/** Picks the build to compare with: one of the most recent from a list, or any other by its id, short id or URL. */
export function ComparisonPicker({ build, against, onChange }: ComparisonPickerProps): ReactNode {
  const rows = useApi<ResultPage<BuildView>>('/builds').data?.rows ?? [];
  // A CI run has no actions of its own.
  const others = rows.filter(({ id, facts }) => id !== build && !facts.run);
  const options: SelectOptions = [
    ['', 'Cache history'],
    ...(against && !others.some(({ id }) => id === against) ? [[against, shortenBuildId(against)] as const] : []),
    ...others.map((other) => [other.id, describeOption(other)] as const),
  ];
  return (
    <>
      <Select label="Compare with" value={against} onChange={onChange} options={options} />
      <form action={(form) => onChange(parseBuildId(String(form.get('build')).trim()))}>
        <input name="build" aria-label="ID or URL of a build to compare with" placeholder="or a build ID or URL" />
      </form>
    </>
  );
}

function describeOption(build: BuildView): string {
  const { id, caller, state, startedAt, facts } = build;
  const title = facts.command && formatBuildTitle(build);
  return [shortenBuildId(id), facts.user || caller, facts.branch, capitalize(state), formatDateTime(startedAt), title]
    .filter(Boolean)
    .join(' · ');
}

function parseBuildId(idOrUrl: string): string {
  const encoded = /\/invocation\/([^/?#]+)/.exec(idOrUrl)?.[1];
  try {
    return encoded ? decodeURIComponent(encoded) : idOrUrl;
  } catch {
    // The server's answer will say that it has no such build.
    return idOrUrl;
  }
}
