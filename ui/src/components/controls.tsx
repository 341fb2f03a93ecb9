import { Check, Copy, Search as SearchIcon } from 'lucide-react';
import { type ReactNode, useEffect, useEffectEvent, useRef, useState } from 'react';

const DEBOUNCE_MS = 300;

interface InputProps {
  label: string;
  value: string;
  onChange: (value: string) => void;
}

/** Reports what is typed once the typing pauses. The key `/` goes to the first on the page. */
export function SearchBox({ label, value, onChange }: InputProps): ReactNode {
  const [draft, setDraft] = useState<string>();
  const input = useRef<HTMLInputElement>(null);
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
        placeholder={label}
        maxLength={1024}
        value={draft ?? value}
        onChange={(event) => setDraft(event.target.value)}
      />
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

/** Browsers give the clipboard only to HTTPS and localhost. Elsewhere there is no button. */
function CopyButton({ text }: { text: string }): ReactNode {
  const [isCopied, setCopied] = useState(false);
  if (!navigator.clipboard) return null;
  const copy = (): Promise<void> =>
    navigator.clipboard.writeText(text).then(
      () => setCopied(true),
      () => setCopied(false),
    );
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

export function Snippet({ children }: { children: string }): ReactNode {
  return (
    <div className="snippet">
      <pre>{children}</pre>
      <CopyButton text={children} />
    </div>
  );
}
