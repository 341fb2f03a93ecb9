import { Moon, Sun } from 'lucide-react';
import { type ReactNode, useLayoutEffect, useState } from 'react';
import { Link, useLocation } from 'wouter';
import logo from './logo.svg';
import { useSession } from './session.ts';
import { SignInLink } from './sign-in-page.tsx';
import { UserMenu } from './user-menu.tsx';

const THEME_STORAGE_KEY = 'kiln-theme';
const SECTIONS = [
  ['/', 'Builds'],
  ['/tests', 'Tests'],
  ['/causes', 'Misses'],
  ['/trends', 'Trends'],
  ['/repos', 'Workflows'],
  ['/cluster', 'Cluster'],
  ['/admin/keys', 'Admin'],
] as const;

export function TopBar(): ReactNode {
  // `session` is null if the server requires a sign-in and the user has not signed in. A server that allows anonymous
  // access returns a session, whose `takesCredentials` says whether the user can also sign in.
  const { data: session } = useSession();
  const [path] = useLocation();
  const current = findSection(path);
  return (
    <header className="top-bar">
      <Link href="/" className="brand" title={session ? `Kiln ${session.version}` : undefined}>
        <img src={logo} alt="" width={22} height={22} /> Kiln
      </Link>
      <nav aria-label="Main" className="tabs grow">
        {session &&
          SECTIONS.filter(([, label]) => label !== 'Admin' || session.role === 'admin').map(([href, label]) => (
            <Link key={href} href={href} aria-current={href === current ? 'page' : undefined}>
              {label}
            </Link>
          ))}
      </nav>
      {session?.isSignedIn && <UserMenu session={session} />}
      {session?.takesCredentials && !session.isSignedIn && <SignInLink>Sign in</SignInLink>}
      <ThemeButton />
    </header>
  );
}

/** Returns the link in SECTIONS that the page at `path` belongs under. */
function findSection(path: string): string {
  if (path === '/tests/history') return '/tests';
  if (path.startsWith('/admin')) return '/admin/keys';
  if (path === '/login') return '';
  if (path === '/purges') return '/cluster';
  if (SECTIONS.some(([href]) => href === path)) return path;
  return path.startsWith('/repo') ? '/repos' : '/';
}

/** Switches between the light and dark themes. The UI follows the system's theme until this button is first used. */
function ThemeButton(): ReactNode {
  const [chosen, setChosen] = useState(localStorage.getItem(THEME_STORAGE_KEY));
  useLayoutEffect(() => document.documentElement.style.setProperty('color-scheme', chosen), [chosen]);
  const isDark = chosen ? chosen === 'dark' : matchMedia('(prefers-color-scheme: dark)').matches;
  const other = isDark ? 'light' : 'dark';
  const choose = (): void => {
    localStorage.setItem(THEME_STORAGE_KEY, other);
    setChosen(other);
  };
  const label = `Use the ${other} theme`;
  return (
    <button type="button" className="icon" aria-label={label} title={label} onClick={choose}>
      {isDark ? <Sun /> : <Moon />}
    </button>
  );
}
