export default {
  experimental: {
    proxyTimeout: 150_000, // a generate call may outlast the default 30 s
    agentUpgrade: false,
  },
  agentRules: false, // with agentUpgrade, keeps `next dev` from writing into this folder
};
