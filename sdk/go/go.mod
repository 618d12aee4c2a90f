module doorward/webhook

go 1.22
