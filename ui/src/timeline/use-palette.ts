import { type RefObject, useLayoutEffect, useState } from 'react';
import type { Paint } from './rectangle-batch.ts';
import type { SpanStyle } from './span-data.ts';

/** The colours of one `SpanStyle`. `fill` is pale enough to write on, and `solid` is for edges and thin spans. */
export interface StylePaint {
  readonly solid: string;
  readonly fill: Paint;
}

/** The page's theme, in colours that a canvas understands. */
export interface Palette {
  readonly text: string;
  readonly muted: string;
  readonly line: string;
  readonly surface: string;
  readonly accent: string;
  /** The colour of a wait that is too thin for hatching. */
  readonly waiting: string;
  readonly fontFamily: string;
  readonly styles: readonly StylePaint[];
}

const HATCH_SIZE = 6;

/** Resolves the colours as they are inside `element`, and again whenever the theme changes. */
export function usePalette(element: RefObject<HTMLElement | null>, styles: readonly SpanStyle[]): Palette | undefined {
  const [palette, setPalette] = useState<Palette>();
  useLayoutEffect(() => {
    const update = (): void => setPalette(element.current ? readPalette(element.current, styles) : undefined);
    // The theme follows the system's, unless the top bar's button has set it on the root element.
    const system = matchMedia('(prefers-color-scheme: dark)');
    const root = new MutationObserver(update);
    system.addEventListener('change', update);
    root.observe(document.documentElement, { attributes: true });
    update();
    return () => {
      system.removeEventListener('change', update);
      root.disconnect();
    };
  }, [element, styles]);
  return palette;
}

function readPalette(element: HTMLElement, styles: readonly SpanStyle[]): Palette {
  // A canvas cannot resolve `var()` or `light-dark()`, but an element's computed style has them resolved.
  const probe = element.appendChild(document.createElement('span'));
  const resolve = (color: string): string => {
    probe.style.color = color;
    return getComputedStyle(probe).color;
  };
  const tint = (color: string, percent: number): string =>
    resolve(`color-mix(in srgb, ${color} ${percent}%, var(--surface))`);
  const palette = {
    text: resolve('var(--text)'),
    muted: resolve('var(--muted)'),
    line: resolve('var(--line)'),
    surface: resolve('var(--surface)'),
    accent: resolve('var(--accent)'),
    waiting: tint('var(--muted)', 30),
    fontFamily: getComputedStyle(probe).fontFamily,
    styles: styles.map(({ color, isWaiting }) =>
      isWaiting
        ? { solid: tint(color, 55), fill: createHatch(tint(color, 10), tint(color, 34)) }
        : { solid: resolve(color), fill: tint(color, 50) },
    ),
  };
  probe.remove();
  return palette;
}

function createHatch(background: string, stripe: string): Paint {
  const tile = Object.assign(document.createElement('canvas'), { width: HATCH_SIZE, height: HATCH_SIZE });
  const context = tile.getContext('2d');
  if (!context) return background;
  context.fillStyle = background;
  context.fillRect(0, 0, HATCH_SIZE, HATCH_SIZE);
  context.fillStyle = stripe;
  for (let x = 0; x < HATCH_SIZE; x++) context.fillRect(x, HATCH_SIZE - 1 - x, 1, 1);
  return context.createPattern(tile, 'repeat') ?? background;
}
