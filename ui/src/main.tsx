import { QueryClientProvider } from '@tanstack/react-query';
import { StrictMode } from 'react';
import { createRoot } from 'react-dom/client';
import { queryClient } from './api.ts';
import { App } from './app.tsx';
import { removeStraySlashes } from './urls.ts';
import { trackViewState } from './view-state.ts';
import './styles/base.css';
import './styles/layout.css';
import './styles/controls.css';
import './styles/data.css';
import './styles/log.css';
import './styles/charts.css';
import './styles/span-chart.css';
import './styles/causes.css';
import './styles/plots.css';
import './styles/tests.css';
import './styles/timing.css';
import './styles/builds.css';
import './styles/runs.css';
import './styles/sign-in.css';
import './styles/admin.css';
import './styles/narrow-tables.css';

removeStraySlashes();
trackViewState();
createRoot(document.getElementById('app') as HTMLElement).render(
  <StrictMode>
    <QueryClientProvider client={queryClient}>
      <App />
    </QueryClientProvider>
  </StrictMode>,
);
