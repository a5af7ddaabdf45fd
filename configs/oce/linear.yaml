_target_: ctrsq.Linear
