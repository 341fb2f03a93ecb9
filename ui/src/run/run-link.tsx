import type { ReactNode } from 'react';
import { Link } from 'wouter';
import { shortenBuildId } from '../explanation-text.ts';
import { buildPageUrl } from '../urls.ts';

export function RunLink({ id }: { id: string }): ReactNode {
  return <Link href={buildPageUrl(id)}>{shortenBuildId(id)}</Link>;
}
