import { allChildrenOf } from './system.js';

// Test files share a worker, and a tool such as esbuild keeps a process for as long as that lives.
globalThis.inheritedChildren = process.platform === 'linux' ? allChildrenOf(process.pid) : [];
