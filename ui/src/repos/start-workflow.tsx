import { useMutation, useQuery } from '@tanstack/react-query';
import { Play } from 'lucide-react';
import { type FormEvent, type KeyboardEvent, type ReactNode, useId, useRef, useState } from 'react';
import { flushSync } from 'react-dom';
import { useLocation } from 'wouter';
import { fetchApiJson, queryClient } from '../api.ts';
import { Callout } from '../components/layout.tsx';
import { capitalize } from '../format.ts';
import { buildPageUrl, repoPageUrl, useParam } from '../urls.ts';
import type { RepoDetail, StartedAction, WorkflowFileView } from '../views.ts';

const TITLE = 'Run workflow';

/** A button that starts some of the actions of a repository's workflow file, whatever their triggers. */
export function StartWorkflowButton({ repo }: { repo: RepoDetail }): ReactNode {
  const dialog = useRef<HTMLDialogElement>(null);
  // The form exists only while it is shown, because it makes the server fetch from the git remote.
  const [isOpen, setOpen] = useState(false);
  const open = (): void => {
    flushSync(() => setOpen(true));
    dialog.current?.showModal();
  };
  return (
    <>
      <button type="button" onClick={open}>
        <Play /> {TITLE}
      </button>
      <dialog ref={dialog} aria-label={TITLE} className="card padded" onClose={() => setOpen(false)}>
        {isOpen && <StartForm repo={repo} close={() => dialog.current?.close()} />}
      </dialog>
    </>
  );
}

function StartForm({
  repo: { name, lanes, defaultBranch },
  close,
}: {
  repo: RepoDetail;
  close: () => void;
}): ReactNode {
  const [, navigate] = useLocation();
  const [shownLane] = useParam('branch');
  const branchesId = useId();
  const [typed, setTyped] = useState({ branch: isBranch(shownLane) ? shownLane : defaultBranch, commit: '' });
  // `revision` follows `typed` when a field is left or Enter is pressed, and not with each key.
  const [revision, setRevision] = useState(typed);
  const isCurrent = typed.branch === revision.branch && typed.commit === revision.commit;
  const file = useQuery<WorkflowFileView>({
    queryKey: ['/repo/workflow', name, revision],
    queryFn: ({ signal }) => fetchApiJson('/repo/workflow', { name, ...revision }, { signal }),
    gcTime: 0,
    refetchOnWindowFocus: false,
  });
  const [choices, setChoices] = useState(new Map<string, boolean>());
  const actions = file.data?.actions ?? [];
  // Of several actions none is chosen at first, since one of them may deploy.
  const chosen = actions
    .filter((action) => !action.refusal && (choices.get(action.name) ?? actions.length === 1))
    .map((action) => action.name);

  const start = useMutation({
    // The commit is the one whose actions were shown, even if the branch has moved since.
    mutationFn: () =>
      fetchApiJson<StartedAction[]>(
        '/repo/runs',
        { name, branch: revision.branch, commit: file.data?.commit, action: chosen },
        { method: 'POST' },
      ),
    onSuccess([first, ...others]) {
      close();
      void queryClient.invalidateQueries({ queryKey: ['/repo/runs'] });
      navigate(first && others.length === 0 ? buildPageUrl(first.id) : repoPageUrl(name, { branch: revision.branch }));
    },
  });
  const submit = (event: FormEvent): void => {
    event.preventDefault();
    start.mutate();
  };
  const bindField = (field: keyof typeof typed) => ({
    value: typed[field],
    spellCheck: false,
    autoCapitalize: 'none',
    onChange: ({ target }: { target: HTMLInputElement }) => setTyped({ ...typed, [field]: target.value.trim() }),
    onBlur: () => setRevision(typed),
    onKeyDown(event: KeyboardEvent) {
      if (event.key !== 'Enter' || isCurrent) return;
      event.preventDefault();
      setRevision(typed);
    },
  });
  const error = file.error ?? start.error;
  return (
    <form className="stack" onSubmit={submit}>
      <h2>{TITLE}</h2>
      <label className="stack tight">
        Branch
        <input list={branchesId} maxLength={255} {...bindField('branch')} />
      </label>
      <datalist id={branchesId}>
        {lanes.map((lane) => isBranch(lane.name) && <option key={lane.name} value={lane.name} />)}
      </datalist>
      <label className="stack tight">
        Commit
        <input placeholder="The branch's tip, or all 40 digits" maxLength={64} {...bindField('commit')} />
      </label>
      {file.isPending && (
        <p className="muted" role="status">
          Reading the workflow file…
        </p>
      )}
      {file.data && (
        <ActionChoices
          file={file.data}
          chosen={chosen}
          onChange={(action, isChosen) => setChoices(new Map(choices).set(action, isChosen))}
        />
      )}
      {error && <Callout tone="bad">{capitalize(error.message)}</Callout>}
      <div className="row end">
        <button type="button" onClick={close}>
          Cancel
        </button>
        <button type="submit" className="primary" disabled={!isCurrent || chosen.length === 0 || start.isPending}>
          {chosen.length > 1 ? `Start ${chosen.length} runs` : 'Start'}
        </button>
      </div>
    </form>
  );
}

/** A lane that is not a branch has a label such as `tag v1`, and a branch's name cannot contain a space. */
function isBranch(lane: string): boolean {
  return lane !== '' && !lane.includes(' ');
}

interface ActionChoicesProps {
  file: WorkflowFileView;
  chosen: readonly string[];
  onChange: (action: string, isChosen: boolean) => void;
}

function ActionChoices({ file: { file, commit, errors, actions }, chosen, onChange }: ActionChoicesProps): ReactNode {
  const shortCommit = <code>{commit.slice(0, 8)}</code>;
  if (errors) {
    return (
      <Callout tone="bad">
        The workflow file at {shortCommit} has errors: <pre>{errors}</pre>
      </Callout>
    );
  }
  if (actions.length === 0) {
    return (
      <Callout tone="warn">
        The commit {shortCommit} has no {file ? `actions in ${file}` : 'workflow file'}.
      </Callout>
    );
  }
  return (
    <fieldset className="action-choices">
      <legend>Actions at {shortCommit}</legend>
      {actions.map(({ name, refusal }) => (
        <label key={name}>
          <input
            type="checkbox"
            checked={chosen.includes(name)}
            disabled={refusal !== ''}
            onChange={({ target }) => onChange(name, target.checked)}
          />
          <span>
            {name}
            {refusal && <small className="muted">{capitalize(refusal)}</small>}
          </span>
        </label>
      ))}
    </fieldset>
  );
}
