import { spawn } from 'node:child_process';

/** Tries to open a page in the user's browser. It does nothing over SSH or without a display, unless BROWSER is set. */
export function openBrowser(url: string): void {
  const [program, ...args] = chooseOpener();
  if (!program) return;
  // The address is printed too, so a program that is missing or fails needs no message.
  spawn(program, [...args, url], { stdio: 'ignore', detached: true })
    .on('error', () => {})
    .unref();
}

function chooseOpener(): string[] {
  const { BROWSER, SSH_CONNECTION, DISPLAY, WAYLAND_DISPLAY, WSL_DISTRO_NAME } = process.env;
  // An editor with a remote terminal sets BROWSER to a program that opens the page on the user's own machine.
  if (BROWSER) return [BROWSER];
  if (SSH_CONNECTION) return [];
  if (process.platform === 'darwin') return ['open'];
  if (process.platform === 'win32') return ['rundll32', 'url.dll,FileProtocolHandler'];
  if (WSL_DISTRO_NAME) return ['wslview'];
  return DISPLAY || WAYLAND_DISPLAY ? ['xdg-open'] : [];
}
