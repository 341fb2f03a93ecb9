import { Check, Copy, Search as SearchIcon } from 'lucide-react';
import { type ReactNode, type RefObject, useEffect, useEffectEvent, useId, useRef, useState } from 'react';

const DEBOUNCE_MS = 300;

interface InputProps {
  label: string;
  value: string;
  onChange: (value: string) => void;
}

interface SearchBoxProps extends InputProps {
  /** Describes the syntax of a search. It is shown while the box is empty and has the focus. */
  hint?: string;
}

/** A search box that calls `onChange` once typing pauses. Pressing `/` focuses the first search box on the page. */
export function SearchBox({ label, hint, value, onChange }: SearchBoxProps): ReactNode {
  // `draft` is the typed text that has not yet been passed to `onChange`.
  const [draft, setDraft] = useState<string>();
  const input = useRef<HTMLInputElement>(null);
  const hintId = useId();
  const commit = useEffectEvent((text: string) => {
    onChange(text);
    setDraft(undefined);
  });
  useEffect(() => {
    if (draft === undefined) return undefined;
    const timer = setTimeout(() => commit(draft), DEBOUNCE_MS);
    return () => clearTimeout(timer);
  }, [draft]);
  useEffect(() => {
    const onKey = (event: KeyboardEvent): void => {
      if (event.key !== '/' || event.defaultPrevented || event.target instanceof HTMLInputElement) return;
      event.preventDefault();
      input.current?.focus();
    };
    addEventListener('keydown', onKey);
    return () => removeEventListener('keydown', onKey);
  }, []);
  return (
    <span className="search">
      <SearchIcon />
      <input
        ref={input}
        type="search"
        aria-label={label}
        aria-describedby={hint && hintId}
        placeholder={label}
        maxLength={1024}
        value={draft ?? value}
        onChange={(event) => setDraft(event.target.value)}
      />
      {hint && (
        <small id={hintId} className="hint muted">
          {hint}
        </small>
      )}
    </span>
  );
}

export type SelectOptions = readonly (readonly [value: string, text: string])[];

export function Select({ label, value, onChange, options }: InputProps & { options: SelectOptions }): ReactNode {
  return (
    <label className="select">
      <span className="muted">{label}</span>
      <select aria-label={label} value={value} onChange={(event) => onChange(event.target.value)}>
        {options.map(([option, text]) => (
          <option key={option} value={option}>
            {text}
          </option>
        ))}
      </select>
    </label>
  );
}

/** Browsers offer the Clipboard API only on HTTPS and localhost. Elsewhere this selects the text, and copies that. */
async function copyText(element: HTMLElement): Promise<boolean> {
  if (navigator.clipboard) return navigator.clipboard.writeText(element.textContent ?? '').then(() => true);
  getSelection()?.selectAllChildren(element);
  return document.execCommand('copy');
}

function CopyButton({ source }: { source: RefObject<HTMLElement | null> }): ReactNode {
  const [isCopied, setCopied] = useState(false);
  const copy = (): unknown => source.current && copyText(source.current).then(setCopied, () => setCopied(false));
  return (
    <button
      type="button"
      className="icon"
      aria-label="Copy"
      title="Copy"
      onClick={copy}
      onBlur={() => setCopied(false)}
    >
      {isCopied ? <Check /> : <Copy />}
    </button>
  );
}

/** Shows preformatted text with a button to copy it. */
export function Snippet({ children }: { children: string }): ReactNode {
  const text = useRef<HTMLPreElement>(null);
  return (
    <div className="snippet">
      <pre ref={text}>{children}</pre>
      <CopyButton source={text} />
    </div>
  );
}
